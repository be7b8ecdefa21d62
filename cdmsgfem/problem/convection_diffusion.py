"""A convection-diffusion problem, as the user states it."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from cdmsgfem.data.coefficient import with_sharp_jumps
from cdmsgfem.meshes import Domain
from cdmsgfem.problem.data import ProblemData
from cdmsgfem.problem.flow import SolvedFlow
from cdmsgfem.report import html_table, text_table

SHOWN_DEGREE = 2  # of the functions of x outside a scheme, which samples at its own


class ConvectionDiffusion:
    """s ∂u/∂t + div(−A(∇u − g) + bu) + cu = f + Σ qₖ δ(x − xₖ), or with b·∇u if ``advective``.

    A value is a number, a tuple, an array, a Constant, a Function, a UFL expression, or a NumPy
    function of x or of (x, t). A coefficient may also map regions to values, and a condition may
    map parts of the boundary to values. Keys are names, tags or locators; later ones win.

    Args:
        domain: The mesh, with or without named regions and boundaries.
        diffusion, velocity, reaction, source, storage: A, b, c, f and s. The last defaults to one,
            and the others to zero.
        advective: Whether b·∇u takes the place of div(bu).
        dirichlet: u on the boundary.
        flux: −A∇u·n, or where the velocity points in, the total flux.
        total_flux: (−A∇u + bu)·n.
        robin: The pair (h, g) in −A∇u·n = h (u − g). Interior faces with such a pair are a river,
            of which each unit of area takes out h (u − g).
        point_sources: The pairs (xₖ, qₖ). A Screen may stand for the point, here and in a well.
        wells: Each is (point, rate of fluid, u in what is injected), with that u zero by default.
            One with a negative rate removes fluid at the u that it finds.
        body_force: g, which is zero by default. It is part of the diffusive flux in each condition.
        contact: Maps interior faces to h. The diffusive flux across them is h times the jump of u,
            or with a solubility of u / S.
        solubility: S > 0, with which u / S is continuous, and A∇u becomes A S ∇(u / S).
        fixed: Maps regions, or interior faces, to the value that u has there.
        flow: The steady Solution whose flux carries u, or in a model the name of a species. It
            takes the place of ``velocity`` and ``wells``. Fluid that leaves within the domain, or
            comes out of storage, has the u that it finds.
        injected: u in the fluid that the flow adds, and that enters through faces without a
            condition. It is one value, or a mapping by the flow's wells, keys and regions, and
            zero by default.
        dispersivity: (αL, αT) or (αL, αTH, αTV), of the mechanical dispersion that is added to A.
            The last axis is the vertical, also in 2D, so a plan takes two values.

    Raises:
        InputError: On all ranks, for data that no scheme can solve with.

    Note:
        A NumPy function is tried at the centres of all cells or faces at once, to refuse bad data.
        Each solve of degree p then samples it, so that a jump along faces stays sharp:

        - ``diffusion`` at the scheme's quadrature points. Where it is piecewise constant, or jumps
          inside a cell, and under "ccfv", it is taken at the cell's centre. That also decides the
          conditions on x of a UFL ``conditional``.
        - ``velocity`` by projection on degree p, or for the fluxes of "dg" and "ccfv" p + 1. One
          in UFL is not projected, and so is as free of divergence as its formula.
        - ``reaction``, ``source`` and ``storage`` on degree p, and at least 1. A storage that would
          then undershoot zero takes its mean in the cell.
        - Conditions on degree p on each face, but strong ones at the nodes. All others may use
          UFL's ``FacetNormal``.

        A source or a flux that is narrower than a cell is also searched for on a fine lattice, and
        integrated by subdivision, so that its mass enters.

        The points come in chunks, unless a value depends on the others, as by ``x[0].max()``.

    Example:
        >>> import cdmsgfem as cd
        >>> pde = cd.ConvectionDiffusion(
        ...     cd.meshes.rectangle(8),
        ...     diffusion=lambda x: 1 + x[0],
        ...     velocity=(1.0, 0.0),
        ...     dirichlet={"left": 1.0},
        ... )
        >>> [round(u, 6) for u in cd.solve(pde).range]
        [1.0, 1.0]
    """

    def __init__(
        self,
        domain: Domain | Mesh,
        *,
        diffusion: Any = 0.0,
        velocity: Any = None,
        source: Any = None,
        reaction: Any = None,
        dirichlet: Any = None,
        flux: Any = None,
        advective: bool = False,
        storage: Any = None,
        robin: Any = None,
        total_flux: Any = None,
        point_sources: Any = None,
        wells: Any = None,
        body_force: Any = None,
        contact: Any = None,
        solubility: Any = None,
        fixed: Any = None,
        flow: Any = None,
        injected: Any = None,
        dispersivity: Any = None,
    ) -> None:
        given = dict(locals())
        self.domain = Domain.of(domain)
        self.mesh, self.data = self.domain.mesh, ProblemData(self.domain, given)

    @property
    def diffusion(self) -> Expr:
        """A in UFL, a scalar or a tensor, with a NumPy function taken at the cells' centres.

        It is collective and at t = 0, like the other coefficients.
        """
        return with_sharp_jumps(self.data.diffusion.expression(0), self.data.sampler)

    @property
    def velocity(self) -> Expr:
        """b in UFL, which with a steady ``flow`` is its flux."""
        if isinstance(self.data.flow, SolvedFlow):
            return self.data.flow._as_flow().sigma
        return self.data.velocity.expression(SHOWN_DEGREE)

    @property
    def reaction(self) -> Expr:
        """c in UFL."""
        return self.data.reaction.expression(SHOWN_DEGREE)

    @property
    def source(self) -> Expr:
        """f in UFL, without the point sources."""
        return self.data.source.expression(SHOWN_DEGREE)

    @property
    def storage(self) -> Expr:
        """s in UFL."""
        return self.data.storage.expression(SHOWN_DEGREE, signed=False)

    def _rows(self) -> list[tuple[str, str]]:
        data, topology = self.data, self.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        operator = "div(−A∇u) + b·∇u" if data.advective else "div(−A∇u + bu)"
        flow = f"the species {data.flow!r}" if isinstance(data.flow, str) else "a steady solution"
        has_keys = any(part.key is not None for part in data.boundary.all_parts)
        rest, regions = "the rest" if has_keys else "the boundary", data.interfaces.regions
        texts: defaultdict[str, list[str]] = defaultdict(list)
        for part in data.parts:
            text = part.describe(rest) if part.values else str(regions[part.tag])
            texts[part.name.partition("[")[0]].append(text)
        conditions = defaultdict(str, {kind: "; ".join(each) for kind, each in texts.items()})
        rows = [
            ("equation", f"{operator} + cu = f, or in time with s ∂u/∂t"),
            ("mesh", f"{cells:,} {topology.cell_type.name} cells"),
            ("diffusion A", str(data.diffusion)),
            ("dispersivity", ", ".join(map(str, data.dispersivity))),
            ("velocity b", str(data.velocity) if data.flow is None else f"the flux of {flow}"),
            ("reaction c", str(data.reaction)),
            ("source f", str(data.source)),
            ("storage s", str(data.storage)),
            ("body force g", str(data.body_force or "")),
            ("solubility S", str(data.solubility or "")),
            ("point sources", str(data.point_sources)),
            ("wells", str(data.wells)),
            ("dirichlet", conditions["dirichlet"] or "none"),
            ("flux", conditions["flux"] or "0"),
            ("total flux", conditions["total_flux"]),
            ("robin h and g", conditions["robin"]),
            ("contact h", conditions["contact"]),
            ("fixed", conditions["fixed"]),
        ]
        return [(label, text) for label, text in rows if text]

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())
