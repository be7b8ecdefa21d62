"""Raviart-Thomas fields, and the small changes that give one a wanted divergence.

Under the Piola map, fluxes through faces and moments of the divergence are those of the reference
cell, but for the sign of det J. So all is done on *tables*, which have a row of coefficients in the
reference basis for each owned cell, and nothing needs ghost cells.
"""

from __future__ import annotations

from collections.abc import Callable

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.coefficients import cell_values, prepared
from cdmsgfem.assembly.integrals import Integrals
from cdmsgfem.assembly.vectors import owned_part, summed
from cdmsgfem.data.points import jacobian_determinants, reference_centre
from cdmsgfem.data.sampling import Sampler, chunks, face_rule
from cdmsgfem.driver.network import balancing_flows

IMPERMEABLE = 1e-10  # stands for a conductance of zero, as a share of the greatest


class RaviartThomas:
    """The space ``V`` whose normal components and divergence have a degree. All is collective.

    ``on_faces`` lists the coefficients of each side of a cell. They are moments against orthonormal
    polynomials, so the first alone carries a net flux. ``divergence`` maps a table's row to the
    moments against ``sampler.space(degree)``, over that space's constant first function.
    ``on_boundary`` marks the sides of the owned cells that have no neighbour.
    """

    def __init__(self, sampler: Sampler, degree: int) -> None:
        self.sampler, self.degree, mesh = sampler, degree, sampler.mesh
        cell = mesh.basix_cell()
        if sampler.dim == 1:  # where H(div) is H¹
            element = basix.ufl.element("P", cell, degree + 1, shape=(1,))
        else:
            element = basix.ufl.element("RT", cell, degree + 1, basix.LagrangeVariant.legendre)
        self.V = fem.functionspace(mesh, element)
        self.element = self.V.element.basix_element
        self.on_faces = np.array(self.element.entity_dofs[-2])
        self.inside = self.element.entity_dofs[-1][0]
        self.cells = sampler.cells[: sampler.owned]
        self.signs = np.sign(jacobian_determinants(mesh, self.cells, reference_centre(mesh)))

        X, weights = basix.make_quadrature(cell, 2 * degree)
        tests = sampler.space(degree).element.basix_element.tabulate(0, X)[0, :, :, 0]
        self.constant, slopes = tests[0, 0], self.element.tabulate(1, X)[1:]
        self.divergence = np.einsum("p,pi,kpjk->ij", weights, tests / self.constant, slopes)
        self._unit_outflows = self.divergence[0, self.on_faces[:, 0]]

        (ones,) = prepared([fem.Function(self.V)])
        ones.x.array[:] = 1
        self._incidence = self.outflows(self.table(ones))
        self._face_dofs = self.V.dofmap.list[: sampler.owned, self.on_faces[:, 0]]
        self.on_boundary = self._over_both_sides(np.ones(self._face_dofs.shape)) < 2

    def table(self, sigma: fem.Function) -> NDArray:
        """The table of a field."""
        return cell_values(sigma, self.cells)[:, :, 0]

    def outflows(self, table: NDArray) -> NDArray:
        """∫ σ·n over each side of each cell."""
        return self.signs * self._unit_outflows * table[:, self.on_faces[:, 0]]

    def add_outflows(self, table: NDArray, outflows: NDArray) -> None:
        """Add a flux to each side of each cell, which is uniform on the reference face."""
        table[:, self.on_faces[:, 0]] += outflows / (self.signs * self._unit_outflows)

    def gross_flows(self, table: NDArray) -> NDArray:
        """A bound on ∫ |σ·n| over each side of each cell, which is sharp for a uniform flux."""
        return np.abs(self._unit_outflows) * np.linalg.norm(table[:, self.on_faces], axis=2)

    def face_rules(self, degree: int) -> tuple[NDArray, NDArray, NDArray]:
        """The points on each side of the reference cell, their weights, and the scaled normals."""
        cell, d = self.element.cell_type, self.sampler.dim
        X, weights = face_rule(self.sampler.mesh, degree)
        corners = basix.geometry(cell)[basix.topology(cell)[d - 1]]
        tangents = corners[:, 1:d] - corners[:, :1]
        sizes = np.sqrt(np.linalg.det(tangents @ tangents.transpose(0, 2, 1)))
        normals = sizes[:, None] * basix.cell.facet_outward_normals(cell)
        return corners[:, :1] + X @ tangents, weights, normals

    def interpolator(self, field: Expr, degree: int) -> Callable[[], NDArray]:
        """The map to the table of a field's present moments, by a quadrature of a degree.

        Each cell has its own, so the two sides of a face may differ.
        """
        mesh, d = self.sampler.mesh, self.sampler.dim
        X, weights = basix.make_quadrature(self.element.cell_type, degree)
        sides, face_weights, normals = self.face_rules(degree)
        points = np.vstack([X, *sides])
        basis = self.element.tabulate(0, points)[0]
        tests = np.zeros_like(basis)
        tests[: len(X)] = weights[:, None, None] * basis[: len(X)]
        mass = np.einsum("pik,pjk->ij", tests, basis)
        moments = np.einsum("ij,pjk->pki", np.linalg.inv(mass), tests)
        moments[:, :, self.on_faces] = 0
        rows = np.arange(len(X), len(points)).reshape(len(sides), -1)
        for here, dofs, n in zip(rows, self.on_faces, normals, strict=True):
            traces = face_weights[:, None] * (basis[here][:, dofs] @ n)
            moments[np.ix_(here, range(d), dofs)] = n[:, None] * traces[:, None]
        moments = moments.reshape(-1, self.element.dim)

        pulled_back = ufl.JacobianDeterminant(mesh) * ufl.JacobianInverse(mesh) * field
        evaluate = self.sampler.evaluator(pulled_back, points)

        def interpolate() -> NDArray:
            table = np.empty((len(self.cells), self.element.dim))
            for run in chunks(self.cells, len(points)):
                table[run] = evaluate(run).reshape(len(run), -1) @ moments
            return table

        return interpolate

    def assemble(self, form: Integrals) -> fem.Function:
        """The field whose coefficients are the entries of a linear form on the space."""
        sigma = fem.Function(self.V)
        for part in form.parts:
            for run in chunks(np.arange(len(part.entities.cells)), self.element.dim):
                entities = part.entities.chosen(run)
                self.add(sigma, part.kernel.tabulate(entities), entities.cells.ravel())
        summed(sigma.x)
        return sigma

    def join(self, table: NDArray, resistances: NDArray, sigma: fem.Function) -> None:
        """Make σ the field of a table. On a face, the side with more resistance has more weight."""
        table = table.copy()
        table[:, self.on_faces] *= (resistances / self._over_both_sides(resistances))[:, :, None]
        sigma.x.array[:] = 0
        self.add(sigma, table, self.cells)
        summed(sigma.x)

    def resistances(self, conductances: NDArray) -> NDArray:
        """Their reciprocals, up to a common factor, and finite."""
        scaled = conductances / (self.sampler.largest(conductances) or 1.0)
        return 1 / np.where(scaled > 1e-100, scaled, IMPERMEABLE)

    def balance(self, sigma: fem.Function, amounts: NDArray, resistances: NDArray) -> None:
        """Give each cell a net outflow, by the change δ of the faces' fluxes with the least Σ rδ².

        A face has the sum r of the resistances of its sides. With r = ∞ it keeps its flux.
        """
        dofs, index_map = self._face_dofs, self.V.dofmap.index_map
        owned_part(sigma.x)[:] = balancing_flows(
            self.sampler.comm,
            owned_part(sigma.x),
            index_map.local_to_global(dofs.ravel()).reshape(dofs.shape),
            self._incidence,
            1 / self._over_both_sides(resistances),
            amounts,
        )
        sigma.x.scatter_forward()

    def relative_moments(self, moments: la.Vector) -> NDArray:
        """A linear form's vector on ``sampler.space(degree)``, as ``divergence`` counts moments."""
        dofs = self.sampler.space(self.degree).dofmap.list[self.cells]
        return moments.array[dofs] / self.constant

    def shape_divergence(self, sigma: fem.Function, moments: NDArray | float) -> None:
        """Give div σ these moments, but for the first, by the least change inside each cell."""
        missing = (self.signs * moments - self.table(sigma) @ self.divergence.T)[:, 1:]
        if self.degree:
            change = missing @ np.linalg.pinv(self.divergence[1:, self.inside]).T
            sigma.x.array[self.V.dofmap.list[: len(self.cells), self.inside]] += change
            sigma.x.scatter_forward()

    def _over_both_sides(self, values: NDArray) -> NDArray:
        total = fem.Function(self.V).x
        np.add.at(total.array, self._face_dofs, values)
        return summed(total).array[self._face_dofs]

    def add(self, sigma: fem.Function, table: NDArray, cells: NDArray) -> None:
        """Add rows in the reference basis, which this overwrites, in the mesh's orientation."""
        if self.V.element.needs_dof_transformations and len(cells):
            orientations = self.V.mesh.topology.get_cell_permutation_info()[cells]
            self.V.element.T_apply(table.reshape(-1), orientations, 1)
        np.add.at(sigma.x.array, self.V.dofmap.list[cells].ravel(), table.ravel())
