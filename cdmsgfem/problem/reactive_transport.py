"""Several species, coupled by laws that may be nonlinear."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients
from ufl.classes import Zero
from ufl.core.expr import Expr

from cdmsgfem.data.signature import OF_U
from cdmsgfem.data.values import kept, key_text
from cdmsgfem.errors import InputError
from cdmsgfem.problem.convection_diffusion import ConvectionDiffusion
from cdmsgfem.problem.flow import Injected
from cdmsgfem.problem.laws import Law, LawReader, Term, check_names
from cdmsgfem.report import html_table, text_table
from cdmsgfem.runtime.parallel import anywhere


class WallLaw(NamedTuple):
    """An outward flux ``value`` on the owned ``facets``, and its ``label`` for a message."""

    label: str
    value: Expr
    facets: NDArray


class ReactiveTransport:
    """sᵢ ∂uᵢ/∂t + ∂mᵢ/∂t + div σᵢ + cᵢuᵢ = fᵢ + rᵢ, with σᵢ = −Aᵢ(∇uᵢ − gᵢ) + bᵢuᵢ.

    Laws make m, r, A, b, g and the fluxes through walls depend on the species. A law is called
    once, with a mapping from the names to UFL expressions, and returns such a mapping. It leaves
    alone the species that it does not name. Its value for one species may be a mapping by region.
    It may use Constants, Functions, coordinates and the ``clock``, and all but m may use
    ``ufl.grad`` of a species. Powers and quotients such as ``c**0.7`` or ``c / (K + c)`` may be
    written as they are, although u touches or undershoots zero.

    Args:
        species: Each one's own problem by its name, all on one mesh. One without diffusion or
            velocity is immobile.
        rates: The law r.
        stored: The law m, such as an isotherm.
        diffusion: A law that takes the place of a species' A. It may vanish.
        velocity, body_force: Laws that add to b and to g.
        fluxes: Maps parts of the boundary to laws of an outward flux, which adds to the condition
            there. A single law covers all faces without Dirichlet data.
        **others: Any further law is refused by name.

    Raises:
        InputError: On all ranks, for an unknown name, species on different meshes, a law that is
            no UFL expression of the right shape, or a flux on faces with Dirichlet data.

    Note:
        With δ at about 10⁻⁹ of the size that x has reached, a power xᵖ that is not whole is taken
        as x max(|x|, δ)ᵖ⁻¹, and ln x as ln max(|x|, δ). A denominator stays above half of what it
        would be with no species negative, and 0 / 0 is 0. A ``conditional`` on x passes from one
        branch to the other within δ, and has the written one where its two sides are equal.

        In the laws of the fluxes, denominators stay as written, and a negative A counts as zero.
        If it is negative by more than an undershoot explains, the solve raises InputError.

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
        *,
        diffusion: Law | None = None,
        velocity: Law | None = None,
        body_force: Law | None = None,
        fluxes: Mapping[Any, Law] | Law | None = None,
        **others: Any,
    ) -> None:
        if others:
            raise InputError(
                f"ReactiveTransport takes no {', '.join(others)}: each species has its own "
                f"coefficients. {OF_U}"
            )
        laws = {k: v for k, v in locals().items() if k not in ("self", "species", "others")}
        self.species, self._given = _checked(species), kept(laws)
        first = next(iter(self.species.values()))
        self.domain, self.mesh, d = first.domain, first.mesh, first.mesh.geometry.dim
        reader = LawReader({name: pde.data for name, pde in self.species.items()})
        self.symbols, self._locators = reader.symbols, reader.keys
        self.stored = {name: m.value for name, m in reader.in_cells("stored", stored, [()]).items()}
        for name in (name for name, m in self.stored.items() if reader.has_gradient(m)):
            raise InputError(f"stored[{name!r}] holds a derivative of a species. {OF_U}")
        # The terms of a rate that hold no gradient are taken at the nodes, and the others are not.
        parts = {n: reader.split(r.value) for n, r in reader.in_cells("rates", rates, [()]).items()}
        self.rates = {name: at_nodes for name, (at_nodes, _) in parts.items()}
        self.cell_laws: dict[str, dict[str, Term]] = {
            "rates": {name: Term(r) for name, (_, r) in parts.items() if not isinstance(r, Zero)},
            "diffusion": reader.in_cells("diffusion", diffusion, [(), (d, d)]),
            "velocity": reader.in_cells("velocity", velocity, [(d,)]),
            "body_force": reader.in_cells("body_force", body_force, [(d,)]),
        }
        self.fluxes = self._wall_laws(fluxes, reader)
        self.flows = {
            name: (head, self._injected(name, head))
            for name, pde in self.species.items()
            if isinstance(head := pde.data.flow, str)
        }

    @property
    def terms(self) -> list[Expr]:
        """Those of all laws."""
        found = [*self.stored.values(), *self.rates.values()]
        found += [term.value for law in self.cell_laws.values() for term in law.values()]
        return found + [term.value for law in self.fluxes for term in law.values()]

    @property
    def has_flux_laws(self) -> bool:
        """Whether more depends on the species than can be taken at the nodes."""
        return any(self.cell_laws.values()) or any(self.fluxes) or bool(self.flows)

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            ("equation", "s ∂u/∂t + ∂m/∂t + div(−A(∇u − g) + bu) + cu = f + r, for each species")
        ]
        rows.append(("species", ", ".join(self.species)))
        for label, law in ("rates r", self.rates), ("stored m", self.stored):
            rows.append((label, f"for {', '.join(law)}" if law else "0"))
        named = {k: list(law) for k, law in self.cell_laws.items() if k != "rates"}
        named["fluxes"] = list(dict.fromkeys(name for law in self.fluxes for name in law))
        return rows + [(k, f"a law for {', '.join(names)}") for k, names in named.items() if names]

    def _injected(self, name: str, head: str) -> Injected:
        """What the species' flow adds, if that is a species which can carry it."""
        check_names(f"The flow of {name!r}", [head], self.species)
        data, flow = self.species[name].data, self.species[head].data
        moved = [
            k for k in ("flow", "velocity", "wells", "solubility") if flow.given[k] is not None
        ]
        if moved or head in self.cell_laws["velocity"]:
            raise InputError(
                f"The flow of {name!r} is {head!r}, which has {(*moved, 'velocity')[0]} itself. "
                "The flux of a flow must be −A(∇h − g) alone."
            )
        if flow.interfaces.has_lined_region:
            raise InputError(
                f"The flow {head!r} has a contact on the border of a fixed region, which only a "
                "steady Solution can have as a flow. Give those faces a river, by robin."
            )
        if name in self.stored and self.symbols[head] in extract_coefficients(self.stored[name]):
            raise InputError(
                f"stored[{name!r}] depends on its flow {head!r}, but the fluid that a flow stores "
                "is counted already. Give the volume of the pores as storage."
            )
        return Injected(data.given["injected"], data, flow)

    def _wall_laws(self, given: Any, reader: LawReader) -> list[dict[str, WallLaw]]:
        """For each key, the laws by species. A later key takes the faces of an earlier one."""
        by_key = given if isinstance(given, Mapping) else {} if given is None else {None: given}
        laws, taken = [], dict[str, Any]()

        def faces(label: str, key: Any, name: str) -> NDArray:
            boundary = self.species[name].data.boundary
            is_held = np.isin(boundary.marks, [part.tag for part in boundary.parts["dirichlet"]])
            chosen = ~is_held if key is None else boundary.select("fluxes", key)
            if anywhere(self.mesh.comm, (chosen & is_held).any()):
                raise InputError(
                    f"{label} has faces on which {name!r} has dirichlet data, so that no flux can "
                    "be added there. Give those data by keys that leave these faces out."
                )
            before = taken.get(name, np.False_)
            taken[name] = chosen | before
            return boundary.facets[chosen & ~before]

        for key, law in list(by_key.items())[::-1]:
            label = "fluxes" if key is None else f"fluxes[{key_text(key)}]"
            terms = reader.on_faces(label, law, partial(faces, label, key))
            laws.append({name: WallLaw(f"{label}[{name!r}]", *x) for name, x in terms.items()})
        return laws[::-1]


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
    check_names(argument, given, names)
    if default is ... and (missing := [name for name in names if name not in given]):
        raise InputError(f"{argument} has no value for the species {missing[0]!r}: give one.")
    return [given.get(name, default) for name in names]
