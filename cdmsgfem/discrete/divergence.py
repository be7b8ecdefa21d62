"""The part of a computed velocity's divergence that is real, and the velocity without the rest.

The evidence is mᵢ = ∫ φᵢ div b for the hat function φᵢ of each vertex, where a jump of b·n counts
as divergence. A real divergence keeps its sign under φᵢ, so that Σ|mᵢ| ≈ ∫|div b|. An error of
discretisation cancels there, and does so exactly in a Galerkin flow, such as a Taylor-Hood velocity
or −K∇h of a continuous head. But a real divergence with a wavelength of a few cells cancels in part
too, so a continuous velocity whose mᵢ are significant and change sign stays as it is.
"""

from __future__ import annotations

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.vectors import summed
from cdmsgfem.data.points import jacobian_determinants
from cdmsgfem.discrete.raviart_thomas import RaviartThomas
from cdmsgfem.problem.data import ProblemData
from cdmsgfem.runtime.parallel import anywhere

ROUNDING = 1e-13  # of the flow through a cell
REAL = 0.5  # Σ|mᵢ| over ∫|div b|, from which a velocity stays as it is
GALERKIN = 1e-4  # |mᵢ| over ∫φᵢ|div b|, up to which a vertex has no divergence
UNSOLVED = 1e-7  # |mᵢ| over the flow through the domain, which the flow's solver may have left
AT_WALL = 0.01  # |mᵢ| over the mean flow at a vertex, from which a wall has a source
COHERENT = 0.7  # the share of Σ|mᵢ| that survives another averaging, if it is no noise
SIGNIFICANT = 0.02  # Σ|mᵢ| over the flow through the domain, beyond which it may be real
CONTINUOUS = 0.1  # the jumps' share of ∫|div b|, below which a velocity counts as continuous
RESOLVED = 0.1  # ∫|div b| over the flow through all faces, up to which b may be smooth
NO_FLOW = 0.02  # a wall's weak flux over the error of b there, up to which it may be closed
MISJUDGED = 2.0  # the error of a source's estimate at a wall, over that estimate
GRAZING = 0.2  # a side's share of the flow through its cell's sides, below which it may be a wall
OPENING = 1e4  # the resistance of a boundary face, over that of an inner one with its flow


class Mender:
    """Makes ``sigma`` the velocity b with only its real divergence. All is collective.

    If the last divergence may be real or an error, ``doubt`` says what has become of it.
    """

    def __init__(
        self, b: Expr, space: RaviartThomas, data: ProblemData, quadrature_degree: int
    ) -> None:
        self.sigma, self.doubt = fem.Function(space.V), ""
        self._space, self._wells, self._sampler = space, data.wells, space.sampler
        self._without_data = np.zeros(space.on_boundary.shape, dtype=bool)
        self._without_data[space.sampler.faces(data.boundary.without_data)] = True
        self._interpolate = space.interpolator(b, quadrature_degree)
        mesh, element = space.V.mesh, space.element
        self._hats = fem.functionspace(mesh, ("Lagrange", 1))
        self._vertices = self._hats.dofmap.list[space.cells]
        hats, cell = self._hats.element.basix_element, element.cell_type
        self._of_sides = np.array(basix.topology(cell)[-2])

        X, weights = basix.make_quadrature(cell, space.degree + 2)
        phi, basis = hats.tabulate(1, X)[..., 0], element.tabulate(0, X)[0]
        self._against_gradients = np.einsum("p,kpi,pjk->ji", weights, phi[1:], basis)
        self._volumes = (weights * np.abs(jacobian_determinants(mesh, space.cells, X))) @ phi[0]
        sides, weights, normals = space.face_rules(space.degree + 1)
        self._against_traces = [
            np.einsum(
                "p,pi,pj->ji",
                weights,
                hats.tabulate(0, X)[0, :, :, 0],
                element.tabulate(0, X)[0] @ n,
            )
            for X, n in zip(sides, normals, strict=True)
        ]
        self._side_centres = np.einsum("p,spk->sk", weights / weights.sum(), sides)

    def mend(self, rates: NDArray) -> bool:
        """Mend the present b, beside wells of some rates. Returns False if b stays as it is."""
        space, table = self._space, self._interpolate()
        self.doubt = ""
        gross = space.gross_flows(table)
        if not 0 < (flow := self._sampler.comm.allreduce(gross.sum())) < np.inf:
            return False
        in_and_out = gross.sum(axis=1, keepdims=True)
        # A slow cell conducts little, so that no correction passes through clay or a solid.
        resistances = space.resistances(np.broadcast_to(in_and_out, gross.shape))
        space.join(table, resistances, self.sigma)
        jumps = self._spread(space.gross_flows(table - space.table(self.sigma)).sum(axis=1))
        in_cells = self._spread(np.linalg.norm(table @ space.divergence.T, axis=1))
        rough = in_cells + jumps  # about ∫ φᵢ |div b|
        if self._total(rough) <= ROUNDING * flow:
            return False

        inner = self._at_vertices(space.signs * (table @ self._against_gradients))
        crossed = space.on_boundary & (gross > 1e3 * ROUNDING * in_and_out)
        loads, amounts = self._of_wells(rates, self._traces(table, crossed) - inner, crossed)
        is_open = crossed & ~self._closed_walls(table, crossed, inner + loads, rough)

        def evidence() -> tuple[NDArray, NDArray]:
            """The mᵢ without the wells', and which count: at an opening they hold b·n's error."""
            known = self._on_sides(is_open) == 0
            judged = known | (self._total(rough * known) < 0.1 * self._total(rough))
            return self._traces(table, is_open) - inner - loads, judged

        excess, judged = evidence()
        if self._total(np.abs(excess) * judged) >= REAL * self._total(rough * judged):
            return False

        through = self._through_flow(table)
        real, _ = self._real_part(excess, judged, rough, through, flow)
        # A source hides a closed wall. It is only estimated there, until the wall has been found.
        error = MISJUDGED * self._spread(np.abs(real))
        is_open &= ~self._closed_walls(
            table, crossed, inner + loads + self._spread(real), rough, error
        )
        real, is_clear = self._real_part(*evidence(), rough, through, flow)
        is_continuous = self._total(jumps) < CONTINUOUS * self._total(rough)
        if is_continuous and not (is_clear and self._total(rough) < RESOLVED * flow):
            self.doubt = "kept"
            return False
        if not is_clear:
            self.doubt = "averaged" if anywhere(self._sampler.comm, real.any()) else "removed"
        weak = inner + loads + self._spread(real)  # ∫ φᵢ b·n over the boundary, by Green's formula
        is_open &= ~self._leaking_walls(table, is_open & self._without_data, rough)
        self._set_boundary(table, is_open, weak)
        space.join(table, resistances, self.sigma)
        # The open faces take what the cells cannot balance among themselves, each by its own flow.
        openings = np.full(gross.shape, np.inf)
        np.divide(OPENING * resistances * in_and_out, gross, out=openings, where=is_open)
        space.balance(
            self.sigma, amounts + real, np.where(space.on_boundary, openings, resistances)
        )
        self._limit_outlets(resistances)
        space.shape_divergence(self.sigma, 0.0)
        return True

    def _of_wells(self, rates: NDArray, m: NDArray, is_open: NDArray) -> tuple[NDArray, NDArray]:
        """The wells' parts of mᵢ and of each cell's net outflow, or zeros if b lacks them."""
        by_vertex = np.zeros(self._vertices.shape)
        if len(rates) and len((hits := self._wells.hits).cells):
            phi = self._hats.element.basix_element.tabulate(0, hits.X)[0, :, :, 0]
            np.add.at(
                by_vertex, hits.cells, (rates[hits.points] * self._wells.shares())[:, None] * phi
            )
        loads, known = self._at_vertices(by_vertex), self._on_sides(is_open) == 0
        are_held = self._total((np.abs(m - loads) - np.abs(m)) * known) <= 0
        return are_held * loads, are_held * by_vertex.sum(axis=1)

    def _closed_walls(
        self,
        table: NDArray,
        sides: NDArray,
        weak: NDArray,
        rough: NDArray,
        error: NDArray | float = 0.0,
    ) -> NDArray:
        """Those of some sides whose weak flux is zero to an error, as under a natural condition.

        One vertex may show that by chance, so it takes all those of a face. The faces beside that
        one count too, since the last of a wall shares vertices with an opening.
        """
        vertices = self._vertices[:, self._of_sides]
        pointwise, size = np.abs(self._traces(table, sides)), np.abs(weak)
        ratios = np.divide(
            size, pointwise + rough, out=np.ones(len(size)), where=pointwise > 2 * size
        )
        vanishes = ratios < np.clip(1e3 * self._usual(ratios, ratios < NO_FLOW), GALERKIN, NO_FLOW)
        gross = self._on_sides(self._space.gross_flows(table) * sides) / vertices.shape[2]
        vanishes |= size < np.minimum(error, gross / 2)
        surely = sides & vanishes[vertices].all(axis=2)
        return sides & (self._on_sides(surely) > 0)[vertices].any(axis=2)

    def _leaking_walls(self, table: NDArray, sides: NDArray, rough: NDArray) -> NDArray:
        """Of some sides without data, those at an inflow, if that lies within the error of b.

        It would dilute u. The grazed sides next to it go too, where the same error flows out.
        """
        gross = self._space.gross_flows(table)
        entering = sides & (self._space.outflows(table) < 0)
        sides = entering | sides & (gross < GRAZING * gross.sum(axis=1, keepdims=True))
        near = self._on_sides(entering) > 0
        is_error = (
            self._sampler.comm.allreduce(gross[entering].sum()) < self._total(rough * near) / 2
        )
        return is_error & sides & near[self._vertices[:, self._of_sides]].any(axis=2)

    def _real_part(
        self, m: NDArray, known: NDArray, rough: NDArray, through: float, flow: float
    ) -> tuple[NDArray, bool]:
        """The real net outflow of each cell by the ``known`` mᵢ, and whether that is clear."""
        volumes, total = self._at_vertices(self._volumes).clip(1e-300), self._total

        def in_cells(m: NDArray) -> NDArray:
            return (self._volumes * (m / volumes)[self._vertices]).sum(axis=1)

        def is_coherent(m: NDArray) -> bool:
            return total(np.abs(self._spread(in_cells(m)))) >= COHERENT * total(np.abs(m))

        m, count = m * known, total(np.ones(len(m)))
        counted = known & (rough > UNSOLVED * through / count)
        ratios = np.abs(m) / rough.clip(1e-300)
        vanishes = counted & (ratios <= GALERKIN)
        if (
            total(vanishes) > total(counted) / 2
            and total(np.abs(m) * vanishes) <= SIGNIFICANT * through
        ):
            # Sources stand out from what a Galerkin flow's solver and quadrature have left. An
            # interpolant on a uniform mesh looks the same, but for its errors along the walls.
            on_wall = self._on_sides(self._space.on_boundary) > 0
            smallest = np.where(on_wall, AT_WALL * flow / count, UNSOLVED * through)
            m = m * (ratios > self._usual(ratios, vanishes) / GALERKIN) * (np.abs(m) > smallest)
            is_real = is_coherent(m)
            return is_real * in_cells(m), is_real or total(np.abs(m)) <= SIGNIFICANT * through

        # The interpolant of a smooth flow has a smooth error in mᵢ, of the order of its own.
        error = total(rough) / flow
        least = through * (min(SIGNIFICANT, 10 * error) if error < RESOLVED else UNSOLVED)
        size, net = total(np.abs(m)), abs(total(m))
        noise = np.sqrt(total(rough**2 * ~known))  # of the net flux through the boundary
        if not ((is_coherent(m) and size > least) or net > max(least, noise)):
            return np.zeros(len(self._vertices)), size <= SIGNIFICANT * through
        nearby, weights = (self._spread(in_cells(each)) for each in (m, volumes * known))
        return in_cells(
            np.where(known, m, volumes * nearby / weights.clip(1e-300))
        ), net >= 0.9 * size

    def _set_boundary(self, table: NDArray, is_open: NDArray, weak: NDArray) -> None:
        """Close the walls, and share among the open faces what they lack of the weak flux."""
        space = self._space
        table[:, space.on_faces] *= (is_open | ~space.on_boundary)[:, :, None]
        gross = space.gross_flows(table) * is_open
        weights = self._on_sides(gross)
        lack = (weak - self._traces(table, is_open)) / np.where(weights > 0, weights, np.inf)
        shares = lack[self._vertices[:, self._of_sides]].sum(axis=2)
        # Neither does a face with next to no flow become an opening, nor an outlet an inlet.
        change, outflows = gross * shares.clip(-1e3, 1e3), space.outflows(table)
        is_outlet = self._without_data & (outflows > 0)
        space.add_outflows(table, np.where(is_outlet, change.clip(-outflows / 2), change))

    def _limit_outlets(self, resistances: NDArray) -> None:
        """Flatten σ·n on the outlets without data, until none of it points in."""
        space = self._space
        table = space.table(self.sigma)
        means, outflows = np.zeros_like(table), space.outflows(table)
        space.add_outflows(means, outflows)
        sides, _, normals = space.face_rules(2 * space.degree + 4)
        for k, dofs in enumerate(space.on_faces):
            cells = np.flatnonzero(self._without_data[:, k] & (outflows[:, k] > 0))
            traces = space.element.tabulate(0, sides[k])[0] @ normals[k]
            mean, least = (
                (space.signs[cells] * (each[cells] @ traces.T)).min(axis=1)
                for each in (means, table)
            )
            table[np.ix_(cells, dofs[1:])] *= (mean / (mean - least.clip(None, 0)))[:, None]
        space.join(table, resistances, self.sigma)

    def _through_flow(self, table: NDArray) -> float:
        """∫|b| over the diameter of the domain."""
        sampler, cells, x = self._sampler, self._space.cells, self._sampler.mesh.geometry.x
        centres = sampler.points(cells, self._side_centres).reshape(3, -1, len(self._of_sides))
        arms = centres - centres.mean(axis=2, keepdims=True)
        integrals = (arms * self._space.outflows(table)).sum(axis=2)
        corners = np.array([x.max(axis=0, initial=-np.inf), -x.min(axis=0, initial=np.inf)])
        sampler.comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MAX)
        speed = sampler.comm.allreduce(np.linalg.norm(integrals, axis=0).sum())
        return speed / np.linalg.norm(corners.sum(axis=0))

    def _traces(self, table: NDArray, sides: NDArray) -> NDArray:
        """∫ φᵢ b·n over some sides."""
        by_vertex = np.zeros(self._vertices.shape)
        for chosen, moments in zip(sides.T, self._against_traces, strict=True):
            by_vertex[chosen] += table[chosen] @ moments
        return self._at_vertices(self._space.signs * by_vertex)

    def _on_sides(self, values: NDArray) -> NDArray:
        """For each vertex, the sum of the values of the sides that it lies on."""
        lies_on = np.eye(self._vertices.shape[1])[self._of_sides].sum(axis=1)
        return self._at_vertices(values @ lies_on)

    def _spread(self, amounts: NDArray) -> NDArray:
        """∫ φᵢ f for the f that is constant in each cell, with these integrals."""
        return self._at_vertices(self._volumes * (amounts / self._volumes.sum(axis=1))[:, None])

    def _at_vertices(self, by_cell: NDArray) -> NDArray:
        vector = fem.Function(self._hats).x
        np.add.at(vector.array, self._vertices.ravel(), by_cell.ravel())
        return summed(vector).array.copy()

    def _usual(self, ratios: NDArray, chosen: NDArray) -> float:
        """The geometric mean over some vertices."""
        logarithms = np.log(np.where(chosen, ratios + ROUNDING, 1.0))
        return np.exp(self._total(logarithms) / max(self._total(chosen), 1))

    def _total(self, at_vertices: NDArray) -> float:
        owned = self._hats.dofmap.index_map.size_local
        return self._sampler.comm.allreduce(float(at_vertices[:owned].sum()))
