"""The factor, by cell, by which the penalty on jumps must exceed the paper's.

Let s = 3p(p + d − 1)|F|/|T| be the paper's scale, and δ = nᵀAn. A cell's trace constant λ is the
largest eigenvalue of

    Σ θ ∫ (A∇v·n)² / (δs) over its faces   against   ∫ A∇v·∇v over the cell,

in the scheme's quadrature, with θ = ½ on interior faces, 1 on Dirichlet faces and 0 on the others.
By Young's inequality the scheme is coercive if each cell's s is multiplied by more than λ.

The paper's s suffices in an affine cell with a constant A, so no eigenproblem is solved there. The
exception is a parallelogram or parallelepiped of degree 1 with several Dirichlet faces, in which A
is strongly anisotropic and oblique to the edges.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.entities import Entities
from cdmsgfem.assembly.integrals import BOUNDARY, CELLS, integrals
from cdmsgfem.assembly.kernel import Kernel
from cdmsgfem.data.diffusion import SampledDiffusion
from cdmsgfem.data.sampling import chunks, set_cells
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.data.timeline import Timeline
from cdmsgfem.data.values import inputs_of
from cdmsgfem.forms import dg
from cdmsgfem.forms.boundary import dirichlet_tags
from cdmsgfem.forms.equation import Equation
from cdmsgfem.meshes.geometry import COORDINATE_NOISE
from cdmsgfem.problem.data import ProblemData
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element
from cdmsgfem.runtime.parallel import anywhere

PAPER_PENALTY = 3.0
MARGIN = 1.5  # of the factor over λ: the least that the paper's penalty has on a simplex
LARGEST_CONSTANT = 1e8  # λ is infinite where A vanishes inside a cell but not on its faces
ROUNDING = 1e-14  # of a cell's stiffness matrix, over its largest eigenvalue


def coercive_penalty(
    eq: Equation,
    V: fem.FunctionSpace,
    data: ProblemData,
    diffusion: SampledDiffusion,
    also_varying: NDArray,
    timeline: Timeline,
) -> Expr:
    """The equation's penalty, raised in the cells that need it. Collective.

    A varies within a cell where the diffusion does, and in those ``also_varying``. The factors
    follow any change of A whenever the time is set.
    """
    constants = TraceConstants(eq, V, data)
    if not anywhere(
        V.mesh.comm, diffusion.timed or len(constants.doubtful(diffusion.varying | also_varying))
    ):
        return eq.penalty
    factor, inputs = PenaltyFactor(constants), inputs_of(eq.A)
    seen: Snapshot | None = None

    def fill(t: float) -> None:
        nonlocal seen
        before, seen = seen, Snapshot(inputs, V.mesh.comm, seen)
        if seen.differs(before):
            factor.x.array[:] = 1.0
            set_cells(factor, *constants.factors(diffusion.varying | also_varying))
            factor.x.scatter_forward()

    timeline.track([factor], fill, timed=False)
    return eq.penalty * factor


class PenaltyFactor(fem.Function):
    """The factor of each cell's penalty, which knows the eigenproblems that it comes from."""

    def __init__(self, constants: TraceConstants) -> None:
        super().__init__(constants.sampler.space(0))
        self.constants = constants


class TraceConstants:
    """The eigenproblems of the owned cells, from the kernels of ``dg.trace_inequality``."""

    def __init__(self, eq: Equation, V: fem.FunctionSpace, data: ProblemData) -> None:
        self.equation, self.V, self._boundary, self.sampler = eq, V, data.boundary, data.sampler
        mesh, sampler = V.mesh, data.sampler
        is_dirichlet = np.isin(data.boundary.marks, dirichlet_tags(eq))
        sides = [sampler.faces(data.boundary.facets[is_dirichlet])]
        sides += [data.interfaces.sides(each.tag) for each in eq.interfaces if not each.is_open]
        self._dirichlet_sides = tuple(map(np.concatenate, zip(*sides, strict=True)))
        self._is_distorted = ~are_affine(mesh, sampler.cells[: sampler.owned])
        self._corners: NDArray = np.zeros(0, dtype=np.int32)
        if not mesh.ufl_cell().is_simplex and V.ufl_element().degree == 1:
            cells = self._dirichlet_sides[0]
            corners = np.flatnonzero(np.bincount(cells)[: sampler.owned] > 1)
            self._corners = corners if eq.A.ufl_shape else corners[~are_rectangular(mesh, corners)]

    def doubtful(self, varying: NDArray) -> NDArray:
        """The cells in which the paper's penalty may be too small."""
        marked = self._is_distorted | varying[: len(self._is_distorted)]
        marked[self._corners] = True
        return np.flatnonzero(marked).astype(np.int32)

    def factors(self, varying: NDArray) -> tuple[NDArray, NDArray]:
        """Those cells, and the factor of each. Collective."""
        cells = self.doubtful(varying)
        if not anywhere(self.V.mesh.comm, len(cells)):
            return cells, np.zeros(0)
        found = [largest_eigenvalues(B, K) for _, B, K in self.pencils(cells)]
        constants = np.concatenate([np.zeros(0), *found])
        keeps_paper = ~self._is_distorted[cells] & ~varying[cells] & (constants < 1)
        return cells, np.where(keeps_paper, 1.0, np.maximum(MARGIN * constants, 1.0))

    def pencils(self, cells: NDArray) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """Runs of some cells, with their matrices B of the faces and K. Collective at first."""
        kernels, weights, size = self._kernels, self.face_weights, self.V.ufl_element().dim
        for run in chunks(cells, size):
            in_cells = kernels[CELLS].tabulate(Entities(run[:, None]))
            on_faces = np.zeros_like(in_cells)
            for side, theta in enumerate(weights[run].T):
                faces = Entities(run[:, None], np.full((len(run), 1), side, dtype=np.int32))
                on_faces += theta[:, None] * kernels[BOUNDARY].tabulate(faces)
            yield run, on_faces.reshape(-1, size, size), in_cells.reshape(-1, size, size)

    @cached_property
    def form(self) -> ufl.Form:
        """K over dx, and B without its weights over ds."""
        eq = replace(self.equation, penalty=ufl.as_ufl(PAPER_PENALTY))
        return dg.trace_inequality(self.V, eq)

    @cached_property
    def _kernels(self) -> dict[int, Kernel]:
        return {part.kind: part.kernel for part in integrals(self.V.mesh, self.form)[0].parts}

    @cached_property
    def face_weights(self) -> NDArray:
        """θ by cell and by face."""
        sampler = self._boundary.sampler
        weights = np.full((len(sampler.cells), sampler.mesh.ufl_cell().num_facets), 0.5)
        weights[sampler.faces(self._boundary.facets)] = 0
        weights[self._dirichlet_sides] = 1
        return weights


def largest_eigenvalues(B: NDArray, K: NDArray) -> NDArray:
    """The largest λ of Bv = λKv for stacks of semi-definite matrices, without their null space."""
    B, basis = pencil_basis(B, K)
    return np.linalg.eigvalsh(basis.swapaxes(1, 2) @ B @ basis)[:, -1]


def pencil_basis(B: NDArray, K: NDArray) -> tuple[NDArray, NDArray]:
    """B with finite entries, and in columns a basis that is orthonormal under K."""
    B, K = (np.nan_to_num(each, posinf=0.0, neginf=0.0) for each in (B, K))
    values, vectors = np.linalg.eigh(K + B / LARGEST_CONSTANT)
    floor = ROUNDING * values[:, -1:]
    vectors /= np.sqrt(np.where(floor > 0, np.maximum(values, floor), 1.0))[:, None]
    return B, vectors


def are_affine(mesh: Mesh, cells: NDArray) -> NDArray:
    """Whether each cell's nodes lie where an affine map puts them, up to rounding."""
    X, nodes = coordinate_element(mesh).points, cell_nodes(mesh)
    if len(X) == mesh.topology.dim + 1:
        return np.ones(len(cells), dtype=bool)
    linear = np.column_stack([np.ones(len(X)), X])
    misfit = np.eye(len(X)) - linear @ np.linalg.pinv(linear)
    found = [np.zeros(0, dtype=bool)]
    for run in chunks(cells, len(X)):
        x = mesh.geometry.x.take(nodes[run].T, axis=0).reshape(len(X), -1)
        distance, size = np.abs(misfit @ (x - x[0])).max(axis=0), np.abs(x).max(axis=0)
        found.append((distance <= COORDINATE_NOISE * size).reshape(-1, 3).all(axis=1))
    return np.concatenate(found)


def are_rectangular(mesh: Mesh, cells: NDArray) -> NDArray:
    """Whether the edges at each cell's first vertex are nearly at right angles."""
    ends = [j for i, j in basix.topology(mesh.basix_cell())[1] if i == 0]
    x = mesh.geometry.x[cell_nodes(mesh)[cells]]
    edges = x[:, ends] - x[:, :1]
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    return np.abs(edges @ edges.swapaxes(1, 2) - np.eye(len(ends))).max(axis=(1, 2)) < 0.1
