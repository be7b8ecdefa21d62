"""From the flags ``[NAME=]VALUE`` to the data of a problem."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dolfinx.mesh import exterior_facet_indices, locate_entities_boundary

import cdmsgfem
from cdmsgfem.cli.arithmetic import Expression
from cdmsgfem.cli.formula import decimal_comma_hint, parse
from cdmsgfem.cli.tables import TableFiles
from cdmsgfem.data.boundary import CONDITIONS
from cdmsgfem.errors import InputError
from cdmsgfem.meshes import Domain
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.runtime.parallel import anywhere, warn

RANKS = {
    "diffusion": (0, 2),
    "velocity": (0, 1),  # a scalar is zero, or is for a 1D mesh
    "source": (0,),
    "reaction": (0,),
    "storage": (0,),
    "dirichlet": (0,),
    "flux": (0,),
    "total_flux": (0,),
    "robin": (1,),
}
Parser = Callable[[str, str, tuple[int, ...]], Expression]  # of a text, its flag, and the ranks
# A formula has no lone "=", so the last one ends the name.
NAME_AND_VALUE = re.compile(r"(.*[^<>=!]|)=(?!=)(.*)", re.DOTALL)


@dataclass(frozen=True)
class Entry:
    """One use of a flag. ``where`` is None if it has no name, ``formula`` for ``@field``.

    That of a Robin condition has its h and g as a ``pair``, and that of a well its rate and u.
    """

    flag: str
    where: str | None
    text: str
    formula: Expression | None
    pair: tuple[Entry, ...] = ()


def read_entry(
    argument: str, word: str, timed: bool = False, tables: TableFiles | None = None
) -> Entry:
    """Split and parse what follows a flag, in which t may be allowed. This needs no mesh."""
    flag, where, text = "--" + argument.replace("_", "-"), None, word
    if match := NAME_AND_VALUE.fullmatch(word):
        where, text = match[1].strip(), match[2]
        if not where:
            raise InputError(f"{flag} {word[:60]!r} has no name before '=': write NAME=VALUE.")
    parser = partial((tables or TableFiles()).parse, timed=timed)
    if argument == "robin" or (argument == "well" and _is_pair(flag, text, parser)):
        return Entry(flag, where, text, None, _pair(flag, text, parser))
    return _entry(flag, where, text, RANKS.get(argument, (0,)), parser)


def read_point(flag: str, text: str) -> tuple[float, ...]:
    """The coordinates in a text such as ``0.3, 0.5``."""
    formula = parse(text, flag, (0, 1))
    if formula.axes:
        raise InputError(f"{flag} {text[:60]!r} varies in space: give the numbers of a point.")
    return tuple(np.ravel(formula.value).tolist())


def read_bounds(text: str) -> list[float | None]:
    """The ends in a text such as ``0, 1`` or ``0,``."""
    ends = [end.strip() for end in text.strip("()[] ").split(",")]
    if len(ends) != 2:
        raise InputError(
            f"--bounds {text[:60]!r} is no pair: write 'LOW, HIGH', or leave one empty."
        )
    is_open = [end.lower().lstrip("+-") in ("", "none", "inf") for end in ends]
    return [None if o else read_point("--bounds", e)[0] for e, o in zip(ends, is_open, strict=True)]


def read_goal(text: str) -> tuple[str, str | None]:
    """The kind and the place in a text such as ``outflow=right``."""
    kind, _, where = (part.strip() for part in text.partition("="))
    if kind.lower() not in ("outflow", "integral", "value") or (kind.lower(), where) == (
        "value",
        "",
    ):
        raise InputError(
            f"--goal {text[:60]!r} is none of 'outflow=NAME', 'integral', 'integral=NAME' and "
            "'value=x, y'."
        )
    return kind.lower(), where or None


def goal(kind: str, where: str | None, domain: Domain) -> Any:
    """The goal of that kind and place."""
    if kind == "value":
        return cdmsgfem.ValueAt(points("--goal", [str(where)], domain))
    entry = Entry("--goal", where, "", None)
    if kind == "outflow":
        return cdmsgfem.Outflow(_key(entry, domain.boundaries))
    return cdmsgfem.Integral(_key(entry, domain.regions))


def points(flag: str, texts: list[str], domain: Domain) -> list[tuple[float, ...]]:
    """The points of a repeated flag, each with as many coordinates as the mesh."""
    dim, found = domain.mesh.geometry.dim, [read_point(flag, text) for text in texts]
    for text, point in zip(texts, found, strict=True):
        if len(point) != dim:
            raise InputError(
                f"{flag} {text[:60]!r} is a point in {len(point)}D, but the mesh is {dim}D."
                f"{decimal_comma_hint(text)}"
            )
    return found


def problem(
    domain: Domain, entries: dict[str, list[Entry]], advective: bool = False
) -> ConvectionDiffusion:
    """The problem with these data, by the name of the argument. Collective."""
    keywords: dict[str, Any] = {
        "point_sources": _at_points("--point-source", entries.get("point_source", []), domain),
        "wells": _at_points("--well", entries.get("well", []), domain),
    }
    keywords |= {
        argument: coefficient(entries[argument], domain, 1.0 if argument == "storage" else None)
        for argument in RANKS
        if argument in entries and argument not in CONDITIONS
    }

    given = {kind: _by_key(entries.get(kind, []), domain.boundaries, domain) for kind in CONDITIONS}
    whole = [f"--{kind.replace('_', '-')}" for kind in CONDITIONS if None in given[kind]]
    if len(whole) > 1:
        raise InputError(f"{whole[0]} and {whole[1]} both have a value without a name: drop one.")
    for kind, values in given.items():
        rest: Any = everywhere
        taken = [(other, key) for other in CONDITIONS if other != kind for key in given[other]]
        if None in values and len(values) > 1 and taken:
            domain, rest = _with_rest(domain, taken)
        keywords[kind] = _with_default(values, rest)
    return ConvectionDiffusion(domain, advective=advective, **keywords)


def coefficient(entries: list[Entry], domain: Domain, default: float | None = None) -> Any:
    """The value, or the mapping by region, that the uses of one flag give. Collective."""
    values = _by_key(entries, domain.regions, domain)
    return _with_default(values if default is None else {None: default} | values, everywhere)


def everywhere(x: np.ndarray) -> np.ndarray:
    """The locator of all points."""
    return np.ones(x.shape[1], dtype=bool)


def _at_points(flag: str, entries: list[Entry], domain: Domain) -> list[tuple]:
    if unplaced := [each.text for each in entries if each.where is None]:
        raise InputError(f"{flag} {unplaced[0][:60]!r} has no rate: write 'x, y=RATE'.")
    places = points(flag, [str(each.where) for each in entries], domain)
    return [
        (x, *(_value(part, domain) for part in each.pair or [each]))
        for x, each in zip(places, entries, strict=True)
    ]


def _entry(
    flag: str, where: str | None, text: str, ranks: tuple[int, ...], parser: Parser
) -> Entry:
    if text.lstrip().startswith("@"):
        return Entry(flag, where, text.strip(), None)
    return Entry(flag, where, text, parser(text, flag, ranks))


def _is_pair(flag: str, text: str, parser: Parser) -> bool:
    return "," in text and ("@" in text or bool(parser(text, flag, (0, 1)).shape))


def _pair(flag: str, text: str, parser: Parser) -> tuple[Entry, ...]:
    if match := re.fullmatch(r"(\s*@[^,]*),(.*)", text) or re.fullmatch(r"(.*),(\s*@[^,]*)", text):
        return tuple(_entry(flag, None, half, (0,), parser) for half in match.groups())
    formula = None if "@" in text else parser(text, flag, (0, 1, 2))
    if formula is None or formula.shape != (2,):
        pair = "'RATE, U'" if flag == "--well" else "'h, g'"
        raise InputError(f"{flag} {text[:60]!r} is no pair {pair}.{decimal_comma_hint(text)}")
    return tuple(Entry(flag, None, text, Expression((), (each,))) for each in formula.programs)


def _by_key(entries: list[Entry], names: dict[str, int], domain: Domain) -> dict[Any, Any]:
    values: dict[Any, Any] = {}
    for entry in entries:
        key = _key(entry, names)
        values.pop(key, None)  # the later one wins, also where groups overlap
        values[key] = _value(entry, domain)
    return values


def _with_default(values: dict[Any, Any], rest: Any) -> Any:
    """The argument in which the value without a name holds at the key ``rest``, if there is one."""
    named = {key: value for key, value in values.items() if key is not None}
    if not named:
        return values.get(None)
    return named if rest is None or None not in values else {rest: values[None]} | named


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


def _locator(name: str, condition: Expression) -> Callable[[np.ndarray], np.ndarray]:
    def holds(x: np.ndarray) -> np.ndarray:
        return np.abs(condition(x)) > 0

    holds.__name__ = name  # for the messages about it
    return holds


def _value(entry: Entry, domain: Domain) -> Any:
    dim, formula = domain.mesh.geometry.dim, entry.formula
    if entry.pair:
        return tuple(_value(half, domain) for half in entry.pair)
    if formula is None:
        try:
            return domain.fields[entry.text.removeprefix("@")]
        except InputError as error:
            raise InputError(f"{entry.flag}: {error}") from None
    if entry.flag == "--velocity" and not formula.shape and dim > 1:
        if not formula.axes and formula.value == 0:
            return (0.0,) * dim
        raise InputError(
            f"--velocity {entry.text[:60]!r}: this is a scalar; give a vector, such as '1, 0.5'."
        )
    if formula.shape[:1] not in ((), (dim,)):
        parts = "components" if len(formula.shape) == 1 else "rows"
        raise InputError(
            f"{entry.flag} {entry.text[:60]!r} has {formula.shape[0]} {parts}, but the mesh is "
            f"{dim}D: give {dim}.{decimal_comma_hint(entry.text)}"
        )
    for axis in sorted(formula.axes.intersection(range(dim, 3))):
        warn(domain.mesh.comm, f"{entry.flag} uses {'xyz'[axis]}, which is 0 on this {dim}D mesh.")
    return formula.value


def _with_rest(domain: Domain, taken: list[tuple[str, Any]]) -> tuple[Domain, int | None]:
    """The domain with what the keys leave free as one more boundary, and its tag if any."""
    mesh = domain.mesh
    rest = exterior_facet_indices(mesh.topology)
    for kind, key in taken:
        if callable(key):
            rest = np.setdiff1d(rest, locate_entities_boundary(mesh, mesh.topology.dim - 1, key))
            continue
        try:
            rest = np.setdiff1d(rest, domain.facets(key))
        except InputError as error:
            raise InputError(f"{kind}: {error}") from None
    if not anywhere(mesh.comm, len(rest)):
        return domain, None
    new = max(domain.boundary_tags, default=0) + 1
    cells = {tag: domain.cells(tag) for tag in domain.region_tags}
    facets = {new: rest} | {tag: domain.facets(tag) for tag in domain.boundary_tags}
    return Domain.from_groups(mesh, cells, facets, domain.regions, domain.boundaries), new
