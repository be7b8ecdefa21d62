"""What a problem is told of the flow that carries it: which one, and what its fluid brings in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.data.coefficient import Coefficient, region_cells
from cdmsgfem.data.values import Value, key_text
from cdmsgfem.errors import InputError
from cdmsgfem.forms.interfaces import Contact
from cdmsgfem.runtime.parallel import anywhere

if TYPE_CHECKING:
    from cdmsgfem.problem.data import ProblemData


@runtime_checkable
class SolvedFlow(Protocol):
    """A Solution, as far as a problem that it carries needs to know one."""

    time: float | None

    def _stated(self) -> ProblemData: ...

    def _as_flow(self) -> Any: ...


def checked_flow(given: Mapping[str, Any], data: ProblemData) -> SolvedFlow | str | None:
    """The argument ``flow``, unless it is at odds with itself or with the other arguments."""
    if (flow := given["flow"]) is None:
        if given["injected"] is not None:
            raise InputError("injected is u in the fluid that a flow adds: give flow too.")
        return None
    for name in ("velocity", "wells", "advective"):
        if data.advective if name == "advective" else given[name] is not None:
            raise InputError(
                f"flow and {name} are both given, but a flow brings its own velocity and wells, "
                f"and keeps both constants and mass. Leave {name} out."
            )
    if isinstance(flow, str):
        return flow
    if not isinstance(flow, SolvedFlow):
        hint = " Pick the species that is the head." * isinstance(flow, Mapping)
        raise InputError(
            "flow must be the Solution of a steady problem, or in a model the name of a species, "
            f"not a {type(flow).__name__}.{hint} Give a field of vectors as velocity."
        )
    if flow.time is not None:
        raise InputError(
            "flow is a frame of a run in time, whose storage would go on giving water. Put both "
            'problems into a ReactiveTransport, and name the flow there, as in flow="head".'
        )
    if flow._stated().domain.mesh.topology is not data.domain.mesh.topology:
        raise InputError(
            "flow was solved on another mesh, on which alone it conserves its fluid. Build the "
            "mesh once and give it to both problems, or give flow.flux() as velocity."
        )
    return flow


class Injected:
    """u in the fluid that a ``flow`` adds, for a problem's ``data``. Construction is collective.

    ``wells`` has a value for each of the flow's point sources. ``sources`` is that of its other
    sources, and ``parts`` has those of its rivers and fixed parts by their tags. ``inlets`` pairs
    values with masks of the boundary's facets, on which the problem has no condition of its own.
    What is not listed, or None, is zero.
    """

    def __init__(self, given: Any, data: ProblemData, flow: ProblemData) -> None:
        self._data, self._flow, points = data, flow, flow.point_sources
        self._is_open = np.isin(data.boundary.facets, data.boundary.without_data)
        self._exchanging = [part for part in flow.interfaces.all_parts if part.kind is not Contact]
        self.sources: Coefficient | None = None
        self.parts: dict[int, Coefficient] = {}
        self.inlets: list[tuple[Coefficient, NDArray]] = []
        by_well: list[Any] = [0.0] * len(points.rates)
        if isinstance(given, Mapping):
            regions = {key: g for key, g in given.items() if not self._take(key, g, by_well)}
            self._check_regions(regions)
            self.sources = self._everywhere("injected", regions) if regions else None
        elif given is not None:
            self.sources = g = self._everywhere("injected", given)
            self.parts, self.inlets = {p.tag: g for p in self._exchanging}, [(g, self._is_open)]
            by_well = [given] * len(by_well)
        self.wells: list[Value] = [points.read("injected u", k, g) for k, g in enumerate(by_well)]

    @property
    def coefficients(self) -> list[Coefficient]:
        """All that have values in the cells."""
        found = [self.sources, *self.parts.values(), *(g for g, _ in self.inlets)]
        return list({id(each): each for each in found if each is not None}.values())

    def _take(self, key: Any, given: Any, by_well: list[Any]) -> bool:
        """Give a value to all that a key names. Returns whether that leaves no region to it."""
        flow, boundary, label = self._flow, self._data.boundary, f"injected[{key_text(key)}]"
        if wells := flow.point_sources.matching(key):
            by_well[:] = [given if k in wells else g for k, g in enumerate(by_well)]
            return True
        tags = [part.tag for part in self._exchanging if part.key == key]
        outer = [part.tag for part in flow.boundary.all_parts if part.key == key]
        if outer or (not tags and key in flow.domain.boundaries):
            chosen = np.isin(flow.boundary.marks, outer) if outer else boundary.select(label, key)
            if not (tags or anywhere(boundary.sampler.comm, (chosen & self._is_open).any())):
                raise InputError(f"{label} names faces whose own condition says what enters.")
            self.inlets = [(g, earlier & ~chosen) for g, earlier in self.inlets]
            self.inlets.append((self._everywhere(label, given), chosen & self._is_open))
        elif not tags:
            return False
        self.parts |= {tag: self._everywhere(label, given) for tag in tags}
        return key not in (flow.source.keys or ())

    def _check_regions(self, regions: Mapping[Any, Any]) -> None:
        domain = self._flow.domain
        for key in regions:
            if callable(key) and key not in (self._flow.source.keys or ()):
                self._check_locator(key)
            if not (callable(key) or key in domain.regions or key in domain.region_tags):
                known = [key_text(part.key) for part in self._flow.parts if part.key is not None]
                known += [*self._flow.point_sources.places(), *map(repr, domain.regions)]
                raise InputError(
                    f"injected names {key_text(key)}, where the flow has no well, river, fixed "
                    f"part, boundary or region. It has {', '.join(known) or 'none of those'}."
                )

    def _check_locator(self, key: Any) -> None:
        """Refuse one that cannot stand for sources, and so is likely a lake's, written again."""
        flow = self._flow
        cells, holders = (
            region_cells("injected", key, flow.domain, flow.sampler),
            flow.interfaces.holders,
        )
        is_free = not len(holders) or (holders[cells] == 0).any()
        has_sources = flow.given["source"] is not None or flow.given["reaction"] is not None
        if not (anywhere(flow.sampler.comm, len(cells) and is_free) and has_sources):
            raise InputError(
                f"injected: the {key_text(key)} is none of the flow's keys, and picks no cells in "
                "which that has a source. For a river, a lake or a boundary, give the very "
                "function that the flow was given, or a name."
            )

    def _everywhere(self, label: str, given: Any) -> Coefficient:
        return Coefficient(label, given, self._data.domain, self._data.sampler, [()])


def dispersivities(given: Any, data: ProblemData) -> list[Coefficient]:
    """αL, αTH and αTV, from two or three values, or a mapping of those by region. Collective."""

    def triple(label: str, values: Any) -> list[Any]:
        is_listed = isinstance(values, list | tuple) or np.ndim(values) == 1
        if not is_listed or len(values) not in (2, 3):
            raise InputError(
                f"{label} must be (αL, αT) or (αL, αTH, αTV), such as (10, 1), not {values!r:.60}."
            )
        return [*values, values[-1]][:3]

    if isinstance(given, Mapping):
        rows = {key: triple(f"dispersivity[{key_text(key)}]", x) for key, x in given.items()}
        entries: list[Any] = [{key: row[k] for key, row in rows.items()} for k in range(3)]
    else:
        entries = triple("dispersivity", given)
    return [
        Coefficient(f"{name} of dispersivity", entry, data.domain, data.sampler, [()])
        for name, entry in zip(("αL", "αTH", "αTV"), entries, strict=True)
    ]
