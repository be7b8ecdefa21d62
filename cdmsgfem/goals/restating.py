"""A problem, stated again on a finer domain with the arguments that it was given.

Names and locators pick their cells and faces anew, functions of x and rasters are sampled anew,
and the Functions of the first mesh are values on the finer one as any of another mesh are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeAlias

from dolfinx import fem

from cdmsgfem.assembly.vectors import filled
from cdmsgfem.meshes import Domain
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.problem.reactive_transport import ReactiveTransport
from cdmsgfem.results.solution import Solution
from cdmsgfem.results.state import State

Stated: TypeAlias = ConvectionDiffusion | ReactiveTransport


def restated(stated: Stated, domain: Domain, is_enriched: bool = False) -> Stated:
    """The steady flows in it are solved there too, by DG of one degree more if it ``is_enriched``.

    Collective.
    """
    flows = {id(flow): flow for flow in _flows_of(stated)}
    if domain is stated.domain and not flows:
        return stated
    flows = {key: _solved_again(flow, domain, is_enriched) for key, flow in flows.items()}

    def again(pde: ConvectionDiffusion) -> ConvectionDiffusion:
        flow: Any = flows.get(id(pde.data.flow), pde.data.flow)
        return ConvectionDiffusion(domain, **arguments(pde) | {"flow": flow})

    if isinstance(stated, ConvectionDiffusion):
        return again(stated)
    return ReactiveTransport({n: again(pde) for n, pde in stated.species.items()}, **stated._given)


def with_flows(stated: Stated) -> Iterator[Stated]:
    """A problem, and those of all the steady flows behind it."""
    yield stated
    for flow in _flows_of(stated):
        yield from with_flows(origin_of(flow._steady()).stated)


def origin_of(state: State) -> Any:
    """What a steady solution came from."""
    assert state.origin is not None
    return state.origin()


def _flows_of(stated: Stated) -> list[Solution]:
    flows: list[object] = [pde.data.flow for pde in species_of(stated)]
    return [flow for flow in flows if isinstance(flow, Solution)]


def _solved_again(flow: Any, domain: Domain, is_enriched: bool) -> Solution:
    origin = origin_of(state := flow._steady())
    model, settings, guess = origin.model, origin.settings, None
    if is_enriched:
        controls = replace(settings.controls, options=None)
        settings = settings._replace(
            scheme="dg", degree=max(settings.degree, 1) + 1, controls=controls
        )
    if model.has_laws:
        fields = (filled(fem.Function(model.problems[0].V), row) for row in origin.u)
        guess = dict(zip(model.names, fields, strict=True))
    with state.data.restored():
        solution = origin.solve(restated(origin.stated, domain, is_enriched), guess, settings)
    return solution[model.names[model.problems.index(state.terms.problem)]] if guess else solution


def arguments(pde: ConvectionDiffusion) -> dict[str, Any]:
    """A number has become a Constant, which the problem hands out for the user to change."""
    given = dict(pde.data.given)
    for each in pde.data.coefficients:
        value = each.values[0] if each.name in given and each.keys is None else None
        if isinstance(value, fem.Constant) and (given[each.name] is not None or value.value.any()):
            given[each.name] = value
    return given


def species_of(stated: Stated) -> list[ConvectionDiffusion]:
    """The problem of each field."""
    return list(stated.species.values()) if isinstance(stated, ReactiveTransport) else [stated]
