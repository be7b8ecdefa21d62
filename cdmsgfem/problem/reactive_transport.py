"""Several species, coupled by laws that may be nonlinear."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any, NoReturn

import basix.ufl
import ufl
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from cdmsgfem.data.signature import OF_U
from cdmsgfem.data.values import contains
from cdmsgfem.errors import InputError
from cdmsgfem.problem.convection_diffusion import ConvectionDiffusion
from cdmsgfem.report import html_table, text_table
from cdmsgfem.runtime.parallel import together

Law = Callable[[Mapping[str, Expr]], Mapping[str, Any]]


class ReactiveTransport:
    """sᵢ ∂uᵢ/∂t + ∂mᵢ(u)/∂t + div(−Aᵢ∇uᵢ + bᵢuᵢ) + cᵢuᵢ = fᵢ + rᵢ(u), for ``solve`` or ``evolve``.

    A law is called once, with a mapping from the names to UFL expressions, and returns such a
    mapping. A species that it leaves out gets zero. It may use Constants, Functions, coordinates
    and the ``clock``. Powers and quotients such as ``c**0.7`` or ``c / (K + c)`` may be written as
    they are, although u touches or undershoots zero.

    Args:
        species: Each one's own problem by its name, all on one mesh. One without diffusion or
            velocity is immobile.
        rates: The law r.
        stored: The law m, such as an isotherm.
        **others: Any further law is refused by name.

    Raises:
        InputError: On all ranks, for an unknown name, species on different meshes, or a law that
            is no scalar UFL expression of the species' values.

    Note:
        With δ at about 10⁻⁹ of the size that x has reached, a power xᵖ that is not whole is taken
        as x max(|x|, δ)ᵖ⁻¹, and ln x as ln max(|x|, δ). A denominator stays above half of what it
        would be with no species negative, and 0 / 0 is 0. A ``conditional`` on x passes from one
        branch to the other within δ, and has the written one where its two sides are equal.

    Example:
        >>> import cdmsgfem as cd
        >>> pde = cd.ConvectionDiffusion(cd.meshes.interval(4), diffusion=0.0)
        >>> model = cd.ReactiveTransport({"a": pde}, rates=lambda c: {"a": -c["a"] ** 2})
        >>> *_, last = cd.evolve(model, 1.0, [0, 1])
        >>> round(last["a"].integral(), 2)
        0.5
    """

    def __init__(
        self,
        species: Mapping[str, ConvectionDiffusion],
        rates: Law | None = None,
        stored: Law | None = None,
        **others: Any,
    ) -> None:
        if others:
            raise InputError(
                f"ReactiveTransport takes the laws rates and stored, but no {', '.join(others)}: "
                f"each species has its own coefficients. {OF_U}"
            )
        self.species = _checked(species)
        first = next(iter(self.species.values()))
        self.domain, self.mesh = first.domain, first.mesh
        element = basix.ufl.element("P", self.mesh.basix_cell(), 1)
        space = ufl.FunctionSpace(self.mesh.ufl_domain(), element)
        self.symbols = {name: _Symbol(space) for name in self.species}
        with together(self.mesh.comm):
            self.rates, self.stored = self._read("rates", rates), self._read("stored", stored)

    def _check_names(self, argument: str, names: Any) -> None:
        """Refuse a name that is no species'."""
        for name in names:
            if name not in self.species:
                known = ", ".join(map(repr, self.species))
                raise InputError(f"{argument} names {name!r:.60}, but the species are {known}.")

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("equation", "s ∂u/∂t + ∂m/∂t + div(−A∇u + bu) + cu = f + r, for each species")]
        rows.append(("species", ", ".join(self.species)))
        for label, law in ("rates r", self.rates), ("stored m", self.stored):
            rows.append((label, f"for {', '.join(law)}" if law else "0"))
        return rows

    def _read(self, argument: str, law: Law | None) -> dict[str, Expr]:
        if law is None:
            return {}
        example = f'lambda c: {{"{(name := next(iter(self.species)))}": 2 * c["{name}"]}}'
        if not callable(law) or isinstance(law, Expr):
            raise InputError(f"{argument} must be a function of the species, such as {example}.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # UFL's own, before float() of an expression fails
                terms = law(_Symbols(self, argument))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{argument} failed with {type(error).__name__}: {error!s:.200}. It gets one "
                "mapping of UFL expressions, on which NumPy, math, if, min and max do not work: "
                "use ufl.exp, ufl.ln, ufl.sqrt, ufl.conditional, ufl.min_value and their like."
            ) from error
        if not isinstance(terms, Mapping):
            raise InputError(f"{argument} must return a mapping by species, as in {example}.")
        self._check_names(argument, terms)
        return {name: self._term(f"{argument}[{name!r}]", term) for name, term in terms.items()}

    def _term(self, label: str, term: Any) -> Expr:
        if isinstance(term, Real):
            term = ufl.as_ufl(float(term))
        if not isinstance(term, Expr) or term.ufl_shape or term.ufl_free_indices:
            raise InputError(
                f"{label} must be a number or a scalar UFL expression, not {term!r:.60}. If NumPy "
                "made it, use UFL's functions."
            )
        if extract_arguments(term) or contains(term, ufl.classes.GeometricFacetQuantity):
            raise InputError(f"{label} holds a test function or a face normal: leave it out.")
        if any(domain != self.mesh.ufl_domain() for domain in extract_domains(term)):
            raise InputError(f"{label} uses data on another mesh than the species'.")
        symbols = set(self.symbols.values())
        for node in unique_pre_traversal(term):
            if isinstance(node, ufl.classes.CompoundDerivative) and (
                symbols & set(unique_pre_traversal(node))
            ):
                raise InputError(f"{label} holds a derivative of a species. {OF_U}")
        return term


class _Symbol(ufl.Coefficient):
    """A species in a law. UFL's own attempt to make a number of it would never end."""

    def evaluate(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("a species is not a number")


class _Symbols(Mapping[str, Expr]):
    """The species as a law sees them."""

    def __init__(self, model: ReactiveTransport, argument: str) -> None:
        self._model, self._argument = model, argument

    def __getitem__(self, name: str) -> Expr:
        self._model._check_names(self._argument, [name])
        return self._model.symbols[name]

    def __contains__(self, name: object) -> bool:
        return name in self._model.symbols

    def __iter__(self) -> Iterator[str]:
        return iter(self._model.symbols)

    def __len__(self) -> int:
        return len(self._model.symbols)


def _checked(species: Any) -> dict[str, ConvectionDiffusion]:
    if not isinstance(species, Mapping) or not species:
        raise InputError('species must map names to problems, such as {"solute": pde}.')
    (first, one), *_ = species.items()
    for name, pde in species.items():
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise InputError(f"A species' name must be printable text, not {name!r:.60}.")
        if not isinstance(pde, ConvectionDiffusion):
            kind = type(pde).__name__
            raise InputError(f"species[{name!r}] must be a ConvectionDiffusion, not a {kind}.")
        if pde.mesh.topology is not one.mesh.topology:
            raise InputError(
                f"The species {first!r} and {name!r} lie on different meshes. Build the mesh once, "
                "and give it to each."
            )
    return dict(species)


def for_each(
    model: ConvectionDiffusion | ReactiveTransport, argument: str, given: Any, default: Any = ...
) -> list[Any]:
    """One value for all species, or a mapping by their names, as a list.

    A mapping of nothing but regions is one value.
    """
    if not isinstance(model, ReactiveTransport):
        return [given]
    names, regions = model.species, model.domain.regions

    def is_region(key: Any) -> bool:
        return key not in names and (key in regions or not isinstance(key, str))

    if not isinstance(given, Mapping) or (given and all(map(is_region, given))):
        return [given] * len(names)
    model._check_names(argument, given)
    if default is ... and (missing := [name for name in names if name not in given]):
        raise InputError(f"{argument} has no value for the species {missing[0]!r}: give one.")
    return [given.get(name, default) for name in names]
