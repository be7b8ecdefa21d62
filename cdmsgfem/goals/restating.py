"""A problem, stated again on a finer domain with the arguments that it was given.

Names and locators pick their cells and faces anew, functions of x and rasters are sampled anew,
and the Functions of the first mesh are values on the finer one as any of another mesh are.
"""

from __future__ import annotations

from typing import Any, TypeAlias

from dolfinx import fem

from cdmsgfem.meshes import Domain
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.problem.reactive_transport import ReactiveTransport

Stated: TypeAlias = ConvectionDiffusion | ReactiveTransport


def restated(stated: Stated, domain: Domain) -> Stated:
    """Collective."""
    if domain is stated.domain:
        return stated
    if isinstance(stated, ConvectionDiffusion):
        return ConvectionDiffusion(domain, **arguments(stated))
    species = {
        n: ConvectionDiffusion(domain, **arguments(pde)) for n, pde in stated.species.items()
    }
    return ReactiveTransport(species, **stated._given)


def arguments(pde: ConvectionDiffusion) -> dict[str, Any]:
    """A number has become a Constant, which the problem hands out for the user to change."""
    given = dict(pde.data.given)
    for each in pde.data.coefficients:
        if each.name in given and each.keys is None and isinstance(each.values[0], fem.Constant):
            given[each.name] = each.values[0]
    return given


def species_of(stated: Stated) -> list[ConvectionDiffusion]:
    """The problem of each field."""
    return list(stated.species.values()) if isinstance(stated, ReactiveTransport) else [stated]
