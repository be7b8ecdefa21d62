"""From the flags ``[NAME=]VALUE`` to the data of a problem."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.mesh import exterior_facet_indices, locate_entities_boundary

from cdmsgfem.cli.arithmetic import Formula
from cdmsgfem.cli.formula import decimal_comma_hint, parse
from cdmsgfem.errors import InputError
from cdmsgfem.meshes import Domain
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.runtime.parallel import anywhere, warn

RANKS = {
    "diffusion": (0, 2),
    "velocity": (1,),
    "source": (0,),
    "reaction": (0,),
    "dirichlet": (0,),
    "flux": (0,),
}
OTHER_CONDITION = {"dirichlet": "flux", "flux": "dirichlet"}
# A formula has no lone "=", so the last one ends the name.
NAME_AND_VALUE = re.compile(r"(.*[^<>=!]|)=(?!=)(.*)", re.DOTALL)


@dataclass(frozen=True)
class Entry:
    """One use of a flag. ``where`` is None if it has no name, ``formula`` for ``@field``."""

    flag: str
    where: str | None
    text: str
    formula: Formula | None


def read_entry(argument: str, word: str) -> Entry:
    """Split and parse what follows a flag. This needs no mesh."""
    flag, where, text = f"--{argument}", None, word
    if match := NAME_AND_VALUE.fullmatch(word):
        where, text = match[1].strip(), match[2]
        if not where:
            raise InputError(f"{flag} {word[:60]!r} has no name before '=': write NAME=VALUE.")
    if text.lstrip().startswith("@"):
        return Entry(flag, where, text.strip(), None)
    calm = argument == "velocity" and re.fullmatch(r"\s*0(\.0*)?\s*", text)
    return Entry(flag, where, text, parse(text, flag, (0,) if calm else RANKS[argument]))


def problem(domain: Domain, entries: dict[str, list[Entry]]) -> ConvectionDiffusion:
    """The problem with these data, by the name of the argument. Collective."""
    data: dict[str, dict[Any, Any]] = {argument: {} for argument in RANKS}
    for argument, given in entries.items():
        names = domain.boundaries if argument in OTHER_CONDITION else domain.regions
        for entry in given:
            key = _key(entry, names)
            data[argument].pop(key, None)  # the later one wins, also where groups overlap
            data[argument][key] = _value(entry, domain)

    keywords: dict[str, Any] = {}
    for argument, values in data.items():
        if None not in values:
            keywords[argument] = values or None
        elif len(values) == 1:
            keywords[argument] = values[None]
        else:
            taken = data[OTHER_CONDITION[argument]] if argument in OTHER_CONDITION else {}
            if None in taken:
                raise InputError(
                    "--dirichlet and --flux both have a value without a name: drop one."
                )
            rest: Any = _locator("everywhere", parse("1"))
            if taken:
                domain, rest = _with_rest(domain, list(taken), argument)
            named = {key: value for key, value in values.items() if key is not None}
            keywords[argument] = named if rest is None else {rest: values[None]} | named
    return ConvectionDiffusion(domain, **keywords)


def _key(entry: Entry, names: dict[str, int]) -> Any:
    """A name or a tag, which the domain looks up, or else a condition on x."""
    where = entry.where
    if where is None or where in names:
        return where
    if where[0] == where[-1] and where[0] in "'\"":
        return where[1:-1]
    if re.search(r"[<>≤≥≠]|[=!]=|near\(", where):
        return _locator(repr(where), parse(where, entry.flag, (0,)))
    return where


def _locator(name: str, condition: Formula) -> Callable[[np.ndarray], np.ndarray]:
    def holds(x: np.ndarray) -> np.ndarray:
        return np.abs(condition(x)) > 0

    holds.__name__ = name  # for the messages about it
    return holds


def _value(entry: Entry, domain: Domain) -> Any:
    dim, formula = domain.mesh.geometry.dim, entry.formula
    if formula is None:
        try:
            return domain.fields[entry.text.removeprefix("@")]
        except InputError as error:
            raise InputError(f"{entry.flag}: {error}") from None
    if entry.flag == "--velocity" and not formula.shape:
        return (0.0,) * dim
    if formula.shape[:1] not in ((), (dim,)):
        parts = "components" if len(formula.shape) == 1 else "rows"
        raise InputError(
            f"{entry.flag} {entry.text[:60]!r} has {formula.shape[0]} {parts}, but the mesh is "
            f"{dim}D: give {dim}.{decimal_comma_hint(entry.text)}"
        )
    if dim == 2 and 2 in formula.axes:
        warn(domain.mesh.comm, f"{entry.flag} uses z, which is 0 on this 2D mesh.")
    return formula.value


def _with_rest(domain: Domain, taken: list[Any], argument: str) -> tuple[Domain, int | None]:
    """The domain with what the keys leave free as one more boundary, and its tag if any."""
    mesh = domain.mesh
    rest = exterior_facet_indices(mesh.topology)
    for key in taken:
        if callable(key):
            rest = np.setdiff1d(rest, locate_entities_boundary(mesh, mesh.topology.dim - 1, key))
            continue
        try:
            rest = np.setdiff1d(rest, domain.facets(key))
        except InputError as error:
            raise InputError(f"{OTHER_CONDITION[argument]}: {error}") from None
    if not anywhere(mesh.comm, len(rest)):
        return domain, None
    new = max(domain.boundary_tags, default=0) + 1
    cells = {tag: domain.cells(tag) for tag in domain.region_tags}
    facets = {new: rest} | {tag: domain.facets(tag) for tag in domain.boundary_tags}
    return Domain.from_groups(mesh, cells, facets, domain.regions, domain.boundaries), new
