"""The mass of a function of degree one, lumped at its unknowns, and the neighbours of each."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.integrals import integrals
from cdmsgfem.assembly.matrices import Pattern
from cdmsgfem.assembly.vectors import filled, owned_part
from cdmsgfem.data.boundary import Boundary
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.discrete.strong import multiplicities, nodes_on
from cdmsgfem.forms.equation import Equation
from cdmsgfem.forms.terms import positive_part

GRAZING = 1e-6  # b·n over the greatest |b·n|, up to which nothing flows out


class LumpedMass:
    """∫ sφᵢ for the owned unknowns. Collective."""

    def __init__(self, V: fem.FunctionSpace, s: Expr, dx: ufl.Measure) -> None:
        self._form = integrals(V.mesh, s * ufl.TestFunction(V) * dx)[0]
        self._data: Snapshot | None = None

    def under(self, data: Snapshot) -> NDArray:
        """The masses under the present data."""
        if data.differs(self._data, self._form.form):
            self._masses = owned_part(self._form.vector())
        self._data = data
        return self._masses


class Openings:
    """The boundary faces that u can pass: those with Dirichlet or Robin data, or with an outflow.

    ``unknowns`` marks the owned ones there. All is collective.
    """

    def __init__(
        self, boundary: Boundary, V: fem.FunctionSpace, eq: Equation, continuous: bool
    ) -> None:
        sampler, self._equation = boundary.sampler, eq

        holding = [part.tag for part in boundary.all_parts if part.kind.holds_u]
        blocking = [part.tag for part in boundary.all_parts if part.kind.blocks_outflow]
        leaving = sampler.on_faces(eq.outward, boundary.facets)
        flows = leaving > GRAZING * sampler.largest(np.abs(leaving))
        self._open = np.isin(boundary.marks, holding) | (flows & ~np.isin(boundary.marks, blocking))
        cells, sides = sampler.faces(boundary.facets[self._open])
        self._nodes = nodes_on(V, cells, sides) if continuous else V.dofmap.list[cells]
        self._V, self._counts = V, multiplicities(V, self._nodes)
        self.unknowns = self._counts[: V.dofmap.index_map.size_local] > 0

    @cached_property
    def outflow_rates(self) -> LumpedMass:
        """∫ (b·n)⁺ φᵢ over the boundary."""
        eq = self._equation
        return LumpedMass(self._V, positive_part(eq.outward), eq.ds)

    def by_face(self, amounts: NDArray) -> NDArray:
        """Amounts at the owned unknowns, each shared equally among its open faces."""
        values, faces = filled(fem.Function(self._V), amounts).x.array, np.zeros(len(self._open))
        faces[self._open] = (values[self._nodes] / self._counts[self._nodes]).sum(axis=1)
        return faces


def neighbours(pattern: Pattern) -> sp.csr_array:
    """Those of each owned node, with the columns of the pattern's ghosts last."""
    graph = sp.csr_array(sp.hstack([part[: pattern.owned] for part in pattern.parts], format="csr"))
    rows = np.repeat(np.arange(pattern.owned), np.diff(graph.indptr))
    graph.data[graph.indices == rows] = False
    graph.eliminate_zeros()
    return graph
