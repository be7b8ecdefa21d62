"""A convection-diffusion problem, as the user states it."""

from __future__ import annotations

from typing import Any

import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from cdmsgfem.meshes import Domain
from cdmsgfem.problem import checks
from cdmsgfem.problem.boundary import Boundary
from cdmsgfem.problem.coefficient import Coefficient, with_sharp_jumps
from cdmsgfem.problem.sampling import Sampler
from cdmsgfem.problem.warnings import warn_of_inflow
from cdmsgfem.report import html_table, text_table

SHOWN_DEGREE = 2  # of the functions of x behind the properties; a scheme samples at its own


class ConvectionDiffusion:
    """div(−A∇u + bu) + cu = f, with u = g on one part of the boundary and −A∇u·n = q on the rest.

    A value is a number, a tuple, an array, a Constant, a Function, a UFL expression, or a NumPy
    function of x. A coefficient may also map regions to values, and ``dirichlet`` and ``flux``
    may map parts of the boundary to values. Keys are names, tags or locators; later ones win.
    Where the wind blows in, q is the total flux. All but ``diffusion`` default to zero.
    """

    def __init__(
        self,
        domain: Domain | Mesh,
        *,
        diffusion: Any,
        velocity: Any = None,
        source: Any = None,
        reaction: Any = None,
        dirichlet: Any = None,
        flux: Any = None,
    ) -> None:
        self.domain = Domain.of(domain)
        self.mesh = self.domain.mesh
        checks.check_mesh(self.mesh)
        self._sampler = sampler = Sampler(self.mesh)
        d = sampler.dim

        def coefficient(name: str, given: Any, *shapes: tuple[int, ...]) -> Coefficient:
            if given is None and name != "diffusion":
                given = ufl.zero(*shapes[0])
            return Coefficient(name, given, self.domain, sampler, list(shapes))

        self._diffusion = coefficient("diffusion", diffusion, (), (d, d))
        checks.check_covered(self._diffusion.owner, self.domain)
        self._velocity = coefficient("velocity", velocity, (d,))
        self._reaction = coefficient("reaction", reaction, ())
        self._source = coefficient("source", source, ())
        self._boundary = Boundary(self.domain, sampler, dirichlet, flux)

        checks.check_diffusion(self.diffusion, sampler)
        checks.check_finite("reaction", self._reaction.expression(0), sampler)
        checks.check_finite("source", self._source.expression(0), sampler)
        self._boundary.check()
        wind = self.velocity
        warn_of_inflow(wind, checks.check_finite("velocity", wind, sampler), self._boundary)

    @property
    def diffusion(self) -> Expr:
        """A in UFL, a scalar or a tensor. Collective, like the other coefficients."""
        return with_sharp_jumps(self._diffusion.expression(0), self._sampler)

    @property
    def velocity(self) -> Expr:
        """b in UFL."""
        return self._velocity.expression(SHOWN_DEGREE)

    @property
    def reaction(self) -> Expr:
        """c in UFL."""
        return self._reaction.expression(SHOWN_DEGREE)

    @property
    def source(self) -> Expr:
        """f in UFL."""
        return self._source.expression(SHOWN_DEGREE)

    def _rows(self) -> list[tuple[str, str]]:
        topology = self.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        return [
            ("equation", "div(−A∇u + bu) + cu = f"),
            ("mesh", f"{cells:,} {topology.cell_type.name} cells"),
            ("diffusion A", str(self._diffusion)),
            ("velocity b", str(self._velocity)),
            ("reaction c", str(self._reaction)),
            ("source f", str(self._source)),
            ("dirichlet", "; ".join(map(str, self._boundary.dirichlet)) or "none"),
            ("flux", "; ".join(map(str, self._boundary.flux)) or "0"),
        ]

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())
