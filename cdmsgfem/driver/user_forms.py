"""A user's own forms, checked, and assembled by DOLFINx, which takes any space and measure."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from cdmsgfem.assembly.entities import has_ghosts
from cdmsgfem.assembly.vectors import assembled, filled, owned_part
from cdmsgfem.errors import InputError
from cdmsgfem.runtime.form_cache import dolfinx_form
from cdmsgfem.runtime.mesh_lifetime import freed_safely
from cdmsgfem.runtime.parallel import anywhere, destroying

# A matrix and its form's action add the same terms in different orders.
AGREEMENT = 1e-11


class AssembledForm:
    """A bilinear form and its matrix, which is assembled only when it no longer matches.

    A change in the inputs that we know of is the quick test. An old matrix is used only after its
    product with a random vector has agreed with the form's own action, as assembled now.
    """

    def __init__(self, form: ufl.Form, kind: str | None, **compilation: Any) -> None:
        self.ufl_form, self._compilation = form, compilation
        self.form = dolfinx_form(form, **compilation)
        self.matrix = dolfinx.fem.petsc.create_matrix(self.form, kind=kind)
        self._V = form.arguments()[0].ufl_function_space()
        self._inputs: list[np.ndarray] = []
        self._state = -1

    def update(self, bcs: Sequence[fem.DirichletBC]) -> None:
        inputs = [
            self.form.mesh.geometry.x,
            *(function.x.array for function in self.ufl_form.coefficients()),
            *(constant.value for constant in self.ufl_form.constants()),
            *(bc.dof_indices()[0] for bc in bcs),
        ]
        same = len(inputs) == len(self._inputs) and all(map(np.array_equal, inputs, self._inputs))
        changed = anywhere(self._V.mesh.comm, not same or self.matrix.stateGet() != self._state)
        if changed or not self._agrees_with_the_form(bcs):
            self._state = -1  # should the assembly be interrupted
            self.matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)  # what an interrupted one left
            self.matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(self.matrix, self.form, bcs=bcs)
            self.matrix.assemble()
            self._inputs = [np.copy(values) for values in inputs]
            self._state = self.matrix.stateGet()

    @cached_property
    def _action(self) -> tuple[fem.Function, fem.Form]:
        probe = fem.Function(self._V)
        return probe, dolfinx_form(ufl.action(self.ufl_form, probe), **self._compilation)

    def _agrees_with_the_form(self, bcs: Sequence[fem.DirichletBC]) -> bool:
        (probe, action), comm = self._action, self._V.mesh.comm
        free = np.ones(len(probe.x.array), dtype=bool)
        for bc in bcs:
            free[bc.dof_indices()[0]] = False
        free = free[: self.matrix.getLocalSize()[0]]
        values = free * (1 + np.random.default_rng(comm.rank).random(len(free)))
        filled(probe, values)
        expected = free * owned_part(assembled(action))
        x, y = self.matrix.createVecs()
        with destroying(x), destroying(y), destroying(self.matrix.getDiagonal()) as diagonal:
            x.array_w[:] = values
            self.matrix.mult(x, y)
            allowed = AGREEMENT * (np.abs(diagonal.array_r) + np.abs(expected))
            return not anywhere(comm, not np.all(np.abs(y.array_r - expected) <= allowed))


def assemble_load(b: PETSc.Vec, L: fem.Form, a: fem.Form, bcs: Sequence[fem.DirichletBC]) -> None:
    """Fill a ghosted vector with L, less what the strong conditions contribute through a."""
    with b.localForm() as local:
        local.zeroEntries()
    dolfinx.fem.petsc.assemble_vector(b, L)
    if bcs:
        dolfinx.fem.petsc.apply_lifting(b, [a], bcs=[bcs])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(b, bcs)


def checked_space(a: Any, L: Any, u: Any) -> fem.FunctionSpace:
    """The space of a supported problem."""
    if isinstance(a, Sequence) or isinstance(L, Sequence):
        raise InputError(
            "Block systems are not supported: a and L must each be one UFL form. For several "
            "species, use a mixed or vector space."
        )
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise InputError("a must be a bilinear UFL form, with a trial and a test function.")
    V, trial = (argument.ufl_function_space() for argument in a.arguments())
    freed_safely(V.mesh)
    if trial != V:
        raise InputError("The trial and test functions of a must come from the same space.")
    if not isinstance(L, ufl.BaseForm) or [v.ufl_function_space() for v in L.arguments()] != [V]:
        raise InputError(
            "L must be a linear UFL form in the test function of a. For a zero right-hand side, "
            "write fem.Constant(mesh, 0.0) * v * dx."
        )
    if u is not None and not (isinstance(u, fem.Function) and _alike(u.function_space, V)):
        raise InputError("u must be a Function in the space of a's trial function.")
    _check_real([a, L], u)
    _check_ghosts(V, [a, L])
    return V


def check_conditions(V: fem.FunctionSpace, bcs: Any) -> None:
    """Refuse strong conditions that DOLFINx would silently ignore."""
    if not isinstance(bcs, Sequence) or not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
        raise InputError("bcs must be a list of dolfinx.fem.dirichletbc conditions.")
    for k, bc in enumerate(bcs):
        space = getattr(bc.function_space, "_cpp_object", bc.function_space)
        if not V._cpp_object.contains(space):
            raise InputError(f"bcs[{k}] is on another space than a: build it on the same object.")
        element = V.ufl_element()
        for part in space.component():
            element = element.sub_elements[part]
        if element.discontinuous and not anywhere(V.mesh.comm, len(bc.dof_indices()[0])):
            raise InputError(
                f"bcs[{k}] constrains nothing: the unknowns of a DG space belong to cells, not to "
                "boundary facets. Impose the Dirichlet condition weakly, in the forms."
            )


def _alike(W: fem.FunctionSpace, V: fem.FunctionSpace) -> bool:
    """Whether two spaces, perhaps built separately, number the same unknowns in the same way."""
    if W.mesh is not V.mesh or W.ufl_element() != V.ufl_element():
        return W == V
    return W is V or not anywhere(V.mesh.comm, not np.array_equal(W.dofmap.list, V.dofmap.list))


def _check_real(forms: list[ufl.BaseForm], u: fem.Function | None) -> None:
    kinds = [] if u is None else [u.dtype]
    for form in forms:
        if isinstance(form, ufl.Form):
            kinds += [item.dtype for item in (*form.coefficients(), *form.constants())]
            if ufl.algorithms.extract_type(form, ufl.classes.ComplexValue):
                kinds.append(complex)
    if any(np.issubdtype(kind, np.complexfloating) for kind in kinds):
        raise InputError("Complex scalars are not supported: all data must be real.")


def _check_ghosts(V: fem.FunctionSpace, forms: list[ufl.BaseForm]) -> None:
    between = any(isinstance(f, ufl.Form) and f.integrals_by_type("interior_facet") for f in forms)
    if between and not has_ghosts(V.mesh):
        raise InputError(
            "A form has dS integrals, but the mesh has no ghost cells, so the faces between "
            "ranks would be lost. Create it with GhostMode.shared_facet, or with read_mesh."
        )
