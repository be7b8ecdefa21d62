"""A user's laws, called once with symbols for the species, and checked."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import basix.ufl
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments, strip_variables
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from cdmsgfem.assembly.entities import Entities, boundary_faces
from cdmsgfem.data.borrowed import borrowed
from cdmsgfem.data.coefficient import region_cells
from cdmsgfem.data.values import Shape, contains, key_text, shape_text
from cdmsgfem.errors import InputError
from cdmsgfem.problem.data import ProblemData
from cdmsgfem.runtime.parallel import together

Law = Callable[[Mapping[str, Expr]], Mapping[str, Any]]


class Term(NamedTuple):
    """What a law gives one species: a ``value``, which is zero unless a condition ``holds``."""

    value: Expr
    holds: Expr | None = None


class LawReader:
    """Has a symbol for each species, whose ``data`` are given by name. All is collective."""

    def __init__(self, data: Mapping[str, ProblemData]) -> None:
        self._data, self._sampler = data, next(iter(data.values())).sampler
        self._mesh = self._sampler.mesh
        element = basix.ufl.element("P", self._mesh.basix_cell(), 1)
        space = ufl.FunctionSpace(self._mesh.ufl_domain(), element)
        self.symbols = {name: _Symbol(space) for name in data}
        self.keys: list[Any] = []  # of the regions that the laws name

    def in_cells(self, argument: str, law: Law | None, shapes: list[Shape]) -> dict[str, Term]:
        """The terms of a law, each of which is one value or a mapping by region."""
        terms = {}
        for name, given in self._called(argument, law).items():
            label = f"{argument}[{name!r}]"
            if isinstance(given, Mapping):
                terms[name] = self._by_region(label, given, shapes, self._data[name])
            else:
                everywhere = Entities(self._sampler.cells[:, None])
                terms[name] = Term(self._checked(label, given, shapes, everywhere))
        return terms

    def on_faces(
        self, argument: str, law: Law, faces: Callable[[str], NDArray]
    ) -> dict[str, tuple[Expr, NDArray]]:
        """The scalar terms of a law on the boundary, each with the ``faces`` of its species."""
        terms = {}
        for name, given in self._called(argument, law).items():
            where = boundary_faces(self._mesh, facets := faces(name))
            terms[name] = self._checked(f"{argument}[{name!r}]", given, [()], where), facets
        return terms

    def has_gradient(self, value: Expr) -> bool:
        """Whether a term holds the gradient of a species."""
        return bool(gradients_in(value, self.symbols.values()))

    def split(self, value: Expr) -> tuple[Expr, Expr]:
        """A term as the sum of one without gradients of the species, and one with them."""
        if not self.has_gradient(value):
            return value, classes.Zero()
        if isinstance(value, classes.Sum):
            (a, b), (c, d) = map(self.split, value.ufl_operands)
            return a + c, b + d
        if isinstance(value, classes.Product | classes.Division) and not value.ufl_free_indices:
            first, second = value.ufl_operands
            if isinstance(value, classes.Division):
                second = 1 / second
            elif self.has_gradient(second):
                first, second = second, first
            if not self.has_gradient(second):
                without, others = self.split(first)
                return without * second, others * second
        return classes.Zero(), value

    def _called(self, argument: str, law: Law | None) -> Mapping[str, Any]:
        if law is None:
            return {}
        example = f'lambda c: {{"{(name := next(iter(self.symbols)))}": 2 * c["{name}"]}}'
        with together(self._mesh.comm):
            if not callable(law) or isinstance(law, Expr):
                raise InputError(
                    f"{argument} must be a function of the species, such as {example}."
                )
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # UFL's, before float() of an expression fails
                    terms = law(_Symbols(self.symbols, argument))
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"{argument} failed with {type(error).__name__}: {error!s:.200}. It gets one "
                    "mapping of UFL expressions, on which NumPy, math, if, min and max do not "
                    "work: use ufl.exp, ufl.ln, ufl.sqrt, ufl.conditional, ufl.min_value and their "
                    "like."
                ) from error
            if not isinstance(terms, Mapping):
                raise InputError(f"{argument} must return a mapping by species, as in {example}.")
            check_names(argument, terms, self.symbols)
        return terms

    def _by_region(
        self, label: str, given: Mapping, shapes: list[Shape], data: ProblemData
    ) -> Term:
        sampler = data.sampler
        self.keys += given
        owner, values = np.full(len(sampler.cells), -1.0), []
        for place, key in enumerate(given):
            owner[region_cells(label, key, data.domain, sampler)] = place
        for place, (key, value) in enumerate(given.items()):
            where = Entities(sampler.cells[owner == place, None])
            values.append(self._checked(f"{label}[{key_text(key)}]", value, shapes, where))
        shape = max((value.ufl_shape for value in values), key=len, default=shapes[0])
        places, joined = sampler.cellwise(owner), classes.Zero(shape)
        for place, value in enumerate(values):
            value = value if value.ufl_shape == shape else value * ufl.Identity(sampler.dim)
            joined = ufl.conditional(abs(places - place) < 0.5, value, joined)
        return Term(joined, ufl.gt(places, -0.5))

    def _checked(self, label: str, given: Any, shapes: list[Shape], where: Entities) -> Expr:
        with together(self._mesh.comm):
            term = _in_ufl(given)
            if term is not None and shapes == [(1,)] and not term.ufl_shape:
                term = ufl.as_vector([term])
            if term is None or term.ufl_shape not in shapes or term.ufl_free_indices:
                kinds = " or ".join(map(shape_text, shapes))
                raise InputError(
                    f"{label} must be {kinds}, of numbers or UFL expressions, not {given!r:.60}. "
                    "If NumPy made it, use UFL's functions."
                )
            is_of_faces = contains(term, classes.GeometricFacetQuantity) and where.faces is None
            if extract_arguments(term) or is_of_faces or contains(term, classes.Restricted):
                raise InputError(
                    f"{label} holds a test function, a face normal or a restriction: leave it out."
                )
        term = borrowed(label, term, self._sampler, lambda: where)
        with together(self._mesh.comm):
            term = strip_variables(expand_derivatives(term))
            gradients = gradients_in(term, self.symbols.values())
            nodes = unique_pre_traversal(term)
            if any(isinstance(n, classes.Grad) and n.ufl_operands[0] in gradients for n in nodes):
                raise InputError(f"{label} holds a second derivative of a species: leave it out.")
        return term


def gradients_in(value: Expr, functions: Collection[Expr]) -> set[Expr]:
    """The gradients of some functions that an expression with expanded derivatives holds."""
    among = set(functions)
    nodes = unique_pre_traversal(value)
    return {n for n in nodes if isinstance(n, classes.Grad) and n.ufl_operands[0] in among}


def check_names(argument: str, names: Any, species: Collection[str]) -> None:
    """Refuse a name that is no species'."""
    for name in names:
        if name not in species:
            known = ", ".join(map(repr, species))
            raise InputError(f"{argument} names {name!r:.60}, but the species are {known}.")


def _in_ufl(given: Any) -> Expr | None:
    """A number, an expression, or nested sequences of those; or None for anything else."""
    if isinstance(given, np.ndarray) and given.size <= 9:
        given = given.tolist()
    if isinstance(given, Real):
        return ufl.as_ufl(float(given)) if np.isfinite(float(given)) else None
    if isinstance(given, list | tuple) and 0 < len(given) <= 3:
        entries = list(map(_in_ufl, given))
        shapes = {None if entry is None else entry.ufl_shape for entry in entries}
        return ufl.as_tensor(entries) if len(shapes) == 1 and None not in shapes else None
    return given if isinstance(given, Expr) and not isinstance(given, classes.Condition) else None


class _Symbol(ufl.Coefficient):
    """A species in a law. UFL's own attempt to make a number of it would never end."""

    def evaluate(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("a species is not a number")


class _Symbols(Mapping[str, Expr]):
    """The species as a law sees them."""

    def __init__(self, symbols: Mapping[str, Expr], argument: str) -> None:
        self._symbols, self._argument = symbols, argument

    def __getitem__(self, name: str) -> Expr:
        check_names(self._argument, [name], self._symbols)
        return self._symbols[name]

    def __contains__(self, name: object) -> bool:
        return name in self._symbols

    def __iter__(self) -> Iterator[str]:
        return iter(self._symbols)

    def __len__(self) -> int:
        return len(self._symbols)
