"""The scheme and the space that a name and a degree select."""

from __future__ import annotations

from numbers import Integral
from typing import Any

from dolfinx import fem

from cdmsgfem.errors import InputError
from cdmsgfem.forms import SCHEMES
from cdmsgfem.forms.scheme import Scheme
from cdmsgfem.problem import checks
from cdmsgfem.problem.convection_diffusion import ConvectionDiffusion
from cdmsgfem.runtime import limits


def choose_scheme(name: Any, degree: Any) -> tuple[Scheme, int]:
    """The scheme that a name and a degree select, and the degree of its space."""
    if not isinstance(name, str) or name not in SCHEMES:
        raise InputError(f"scheme must be one of {', '.join(map(repr, SCHEMES))}, not {name!r}.")
    scheme, volumes = SCHEMES[name], SCHEMES["ccfv"]
    whole = isinstance(degree, Integral) and not isinstance(degree, bool)
    if scheme is volumes and not (whole and degree in (0, 1)):  # 1 is the argument's default
        raise InputError(
            f'degree={degree!r} does not apply to scheme="ccfv", which has one value for each '
            'cell. Leave it out, or use scheme="dg".'
        )
    if scheme is volumes or (whole and degree == 0 and not scheme.continuous):
        return volumes, 0
    if not (whole and degree in scheme.degrees):
        raise InputError(
            f"degree must be a whole number from {int(scheme.continuous)} to "
            f'{scheme.degrees[-1]} for scheme="{name}", not {degree!r}.'
        )
    return scheme, int(degree)


def space_for(pde: ConvectionDiffusion, scheme: str, degree: int) -> fem.FunctionSpace:
    """That of a scheme on a problem's mesh, if the memory can hold it. Collective."""
    if not isinstance(pde, ConvectionDiffusion):
        raise InputError(f"pde must be a ConvectionDiffusion, not a {type(pde).__name__}.")
    chosen, degree = choose_scheme(scheme, degree)
    if not chosen.continuous:
        checks.check_ghosts(pde.mesh, f'scheme="{scheme}"')
    limits.require_space(pde.mesh, degree, not chosen.continuous)
    element = ("Lagrange" if chosen.continuous else "DG", degree)
    return fem.functionspace(pde.mesh, element) if degree else pde.data.sampler.space(0)
