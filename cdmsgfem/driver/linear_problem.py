"""A drop-in for DOLFINx's ``LinearProblem``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from cdmsgfem.assembly.vectors import filled
from cdmsgfem.driver.lifetime import cleanup_for, free_dropped
from cdmsgfem.driver.solver import Solver, check_controls
from cdmsgfem.driver.space_geometry import SpaceGeometry
from cdmsgfem.driver.submeshes import FormEnergy
from cdmsgfem.driver.user_forms import AssembledForm, assemble_load, check_conditions, checked_space
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.linalg.rounding import warn_of_rounding
from cdmsgfem.options import Options
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.strategy.ladder import check_needs
from cdmsgfem.report import Report, html_table, text_table
from cdmsgfem.runtime.form_cache import dolfinx_form
from cdmsgfem.runtime.limits import require_fit
from cdmsgfem.runtime.parallel import destroying
from cdmsgfem.runtime.progress import Clock


class LinearProblem:
    """Find u with a(u, v) = L(v) for all v: a drop-in for DOLFINx's class of this name.

    Each ``solve`` sees the present values of all Constants and Functions, and repeats only the
    set-up that they outdate. All methods are collective.

    Args:
        a, L: The bilinear and the linear UFL form.
        bcs: The Dirichlet conditions.
        u: The Function to solve into; by default a new one.
        energy: A symmetric, positive semi-definite form for the local eigenproblems. Without it,
            the energy comes from the matrix.
        options, rtol, max_iterations: As in ``solve``.
        petsc_options, petsc_options_prefix, P, kind: As in DOLFINx.
        form_compiler_options, jit_options, entity_maps: Likewise.

    Attributes:
        u: The Function that ``solve`` fills.
        report: The Report of the last solve, and None before the first.
        L, bcs: The compiled linear form, and the conditions.
        b, x: The PETSc vectors of the right-hand side and of the solution.
        preconditioner, P_mat: The compiled form P and its matrix, or None.

    Raises:
        InputError: For forms on different spaces, or a bad argument.

    Example:
        >>> import ufl
        >>> from dolfinx import fem
        >>> import cdmsgfem as cd
        >>> V = fem.functionspace(cd.meshes.interval(8).mesh, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a, L = (u.dx(0) * v.dx(0) + u * v) * ufl.dx, 3 * v * ufl.dx
        >>> float(cd.LinearProblem(a, L).solve().x.array.max().round(6))
        3.0
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        energy: ufl.Form | None = None,
        options: Options | None = None,
        rtol: float = 1e-8,
        max_iterations: int = 1000,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "cdmsgfem_",
        P: ufl.Form | None = None,
        kind: str | None = None,
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        check_controls(options, rtol, max_iterations)
        self._V = V = checked_space(a, L, u)
        if P is not None and checked_space(P, L, u) != V:
            raise InputError("P must be a bilinear form on the same space as a.")
        self.bcs = [] if bcs is None else bcs
        check_conditions(V, self.bcs)
        if kind is not None and kind != "mpi" and ("aij" not in kind or "sbaij" in kind):
            raise InputError(f"kind={kind!r} is not supported: the matrix must be AIJ or BAIJ.")
        if not petsc_options_prefix:
            raise InputError("petsc_options_prefix must not be empty.")
        self._cleanup = cleanup_for(self, V.mesh.comm)
        require_fit(V)

        options = options or Options()
        if energy is not None and options.energy is None:
            options = replace(options, energy="form")
        self._clock = Clock()
        self._context = context = Context(self._clock, SpaceGeometry(V))
        if energy is not None and options.energy == "form":
            context.neumann = FormEnergy(energy, V, form_compiler_options, jit_options)

        self._compilation: dict[str, Any] = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        self.L = dolfinx_form(L, **self._compilation)
        with self._clock("assembly"):
            self._operators = [self._operator(form, kind) for form in (a, P) if form is not None]
        self.preconditioner = None if P is None else self._operators[1].form
        self.P_mat = None if P is None else self._operators[1].matrix
        self.b, self.x = self._vector(), self._vector()
        self.u = fem.Function(V, name="u") if u is None else u
        self.report: Report | None = None
        self._solver = Solver(
            self.A,
            context,
            options,
            rtol,
            max_iterations,
            petsc_options,
            petsc_options_prefix,
            self.P_mat,
        )
        self._cleanup.callback(self._solver.destroy)

    @property
    def a(self) -> fem.Form:
        """The compiled bilinear form."""
        return self._operators[0].form

    @property
    def A(self) -> PETSc.Mat:
        """The matrix of the bilinear form."""
        return self._operators[0].matrix

    @property
    def solver(self) -> PETSc.KSP:
        """The Krylov solver."""
        return self._solver.ksp

    def solve(self) -> fem.Function:
        """Assemble what has changed, and solve.

        Returns:
            The Function ``u``.

        Raises:
            ConvergenceError: If the solve fails. ``u`` then keeps its values.
        """
        with self._clock("assembly"):
            self._assemble_matrices()
            assemble_load(self.b, self.L, self.a, self.bcs or [])
        return self._solve(self.b, self.x, self.u, transposed=False)

    def solve_adjoint(self, J: ufl.Form, u: fem.Function | None = None) -> fem.Function:
        """Find z with a(v, z) = J(v) for all v, and z = 0 where ``bcs`` fix the solution.

        Args:
            J: A linear UFL form. The set-up of ``solve`` is used again.
            u: The Function to solve into; by default a new one.

        Returns:
            The Function z.

        Raises:
            InputError: If J is no linear form on the problem's space.
            ConvergenceError: If the solve fails. ``u`` then keeps its values.
        """
        checked_space(self._operators[0].ufl_form, J, u)
        with self._clock("assembly"):
            self._assemble_matrices()
        with ExitStack() as cleanup:
            b, x = (cleanup.enter_context(destroying(self.b.duplicate())) for _ in range(2))
            x.zeroEntries()
            load = dolfinx_form(J, **self._compilation)
            with self._clock("assembly"):
                assemble_load(b, load, self.a, [])
                dolfinx.fem.petsc.set_bc(b, self.bcs or [], alpha=0.0)
            z = fem.Function(self._V, name="z") if u is None else u
            return self._solve(b, x, z, transposed=True)

    def destroy(self) -> None:
        """Free the matrix and the preconditioner now, rather than when the problem is dropped."""
        self._cleanup.close()

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        element, mesh = self._V.ufl_element(), self._V.mesh
        kind = "discontinuous" if element.discontinuous else "continuous"
        if (species := element.reference_value_size) > 1:
            kind = f"{species} components"
        rows = [
            ("space", f"{kind}, degree {element.degree}, on {mesh.topology.cell_name()} cells"),
            ("strong conditions", f"{len(self.bcs or [])}"),
        ]
        unknowns = (
            "unknowns",
            f"{self._V.dofmap.index_map.size_global * self._V.dofmap.index_map_bs:,}",
        )
        return rows + (self.report.rows() if self.report else [unknowns, ("solved", "not yet")])

    def _operator(self, form: ufl.Form, kind: str | None) -> AssembledForm:
        operator = AssembledForm(form, kind, **self._compilation)
        self._cleanup.callback(operator.matrix.destroy)
        element = self._V.ufl_element()
        scalar = not element.is_mixed and not element.reference_value_shape
        if scalar and not self._V.element.interpolation_ident:  # the constant is not all ones
            one = fem.Function(self._V)
            one.interpolate(lambda x: np.ones(x.shape[1]))
            with destroying(operator.matrix.createVecRight()) as vector:
                vector.array_w[:] = one.x.array[: vector.getLocalSize()]
                vector.normalize()
                with destroying(PETSc.NullSpace().create(False, [vector], vector.comm)) as space:
                    operator.matrix.setNearNullSpace(space)
        return operator

    def _vector(self) -> PETSc.Vec:
        return self._cleanup.enter_context(destroying(dolfinx.fem.petsc.create_vector(self._V)))

    def _assemble_matrices(self) -> None:
        if not self.solver:
            raise InputError("This problem was destroyed: build a new one.")
        free_dropped(self._V.mesh.comm)
        check_conditions(self._V, self.bcs or [])
        for operator in self._operators:
            operator.update(self.bcs or [])

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, u: fem.Function, transposed: bool) -> fem.Function:
        self.report = None
        try:
            self.report = self._solver.solve(b, x, transposed)
        except ConvergenceError as error:
            self.report, error.u = error.report, _filled(fem.Function(self._V, name=u.name), x)
            raise
        warn_of_rounding(self._V.mesh.comm, self.report.error, self._solver.rtol)
        return _filled(u, x)


def preconditioner_inputs(
    problem: LinearProblem, options: Options | None
) -> tuple[PETSc.Mat, Options, Context]:
    """The present matrix, the options unless others are given, and a context with a new clock."""
    check_controls(options, 0.5, 1)
    problem._assemble_matrices()
    options = options or problem._solver.options
    check_needs(options, problem._context)
    return problem.P_mat or problem.A, options, replace(problem._context, clock=Clock())


def _filled(u: fem.Function, x: PETSc.Vec) -> fem.Function:
    x.ghostUpdate()
    return filled(u, x.array_r)
