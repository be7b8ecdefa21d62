"""The laws of the fluxes, as expressions in Functions that hold the present state of a model.

A scheme takes them like any other coefficient. Its forms a and L are then those of the frozen
state, which is all that a budget needs, and a(u, v) − L(v) at that state is the residual.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from cdmsgfem.assembly.vectors import extremes_by_row, filled
from cdmsgfem.data.coefficient import with_sharp_jumps
from cdmsgfem.data.points import reference_centre
from cdmsgfem.data.snapshot import Input
from cdmsgfem.discrete.face_values import FaceValues
from cdmsgfem.discrete.fluid import SpeciesFlow
from cdmsgfem.discrete.own_laws import OwnLaws
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.errors import InputError
from cdmsgfem.forms.equation import Own
from cdmsgfem.forms.laws import continued, without_jumps
from cdmsgfem.forms.scheme import Scheme
from cdmsgfem.forms.sides import with_values
from cdmsgfem.problem.laws import gradients_in
from cdmsgfem.problem.reactive_transport import ReactiveTransport
from cdmsgfem.runtime.parallel import together

UNDERSHOOT = 0.05  # of its range: by so much a species may pass the value at which A vanishes
ROUNDING = 1e-9  # likewise for a value that is given


class Written(NamedTuple):
    """A law's ``value`` in the state, the ``label`` for a message, and any ``facets`` of it."""

    label: str
    value: Expr
    facets: NDArray | None = None


class FluxLaws:
    """Those of a model on a space. ``state`` has a Function for each species. All is collective.

    ``inputs`` are the Functions and Constants that ``set`` changes. The laws of the ``continued``
    species depend on their sizes, and ``involved`` are those that have a law or stand in one.
    Two-point fluxes have ``face_values``, which depend on the data too.
    """

    def __init__(self, model: ReactiveTransport, V: fem.FunctionSpace, scheme: Scheme) -> None:
        self._model, self._names, self._scheme = model, list(model.species), scheme
        self._sampler = next(iter(model.species.values())).data.sampler
        self.state = [fem.Function(V, name=name) for name in self._names]
        self._slopes = [ufl.grad(function) for function in self.state]
        if scheme.two_point:  # zeros, in place of which a face takes its difference quotient
            vectors = self._sampler.space(0, (self._sampler.dim,))
            self._slopes = [fem.Function(vectors) for _ in self.state]
        self._sizes = fem.Constant(V.mesh, np.ones(len(self._names)))
        self.inputs: list[Input] = [*self.state, self._sizes]
        self.continued, self.involved = np.zeros((2, len(self._names)), dtype=bool)
        self.face_values: list[FaceValues] = []
        self._written: list[Written] = []
        self._diffusions: dict[int, Written] = {}
        x, comm = V.mesh.geometry.x, V.mesh.comm
        low, high = extremes_by_row(comm, x.T)
        self._diameter = fem.Constant(V.mesh, float(np.linalg.norm(high - low)))

    def of(self, name: str) -> OwnLaws:
        """What takes part in one species' coefficients."""
        model, i, found = self._model, self._names.index(name), {}
        for argument, law in model.cell_laws.items():
            if name in law:
                label = f"{argument}[{name!r}]"
                if argument in ("diffusion", "velocity") and self._scheme.streamlined:
                    raise InputError(
                        f'scheme="supg" cannot take the law {label}, on which its test functions '
                        'would depend. Use scheme="dg", or "cg" if diffusion dominates.'
                    )
                value = with_sharp_jumps(self._in_state(i, label, law[name].value), self._sampler)
                self._written.append(Written(label, value))
                found[argument] = law[name]._replace(value=value)
                if argument == "diffusion":
                    self._diffusions[i] = self._written[-1]
        return OwnLaws(Own(self.state[i], self._slopes[i]), found, name in model.stored)

    def flow_of(self, name: str, problem: DiscreteProblem) -> SpeciesFlow:
        """The species of a name as the flow of others, which are then involved like itself."""
        i, rate = self._names.index(name), self._model.rates.get(name, 0.0)
        if self._scheme.continuous:
            raise InputError(
                f'flow={name!r} needs fluxes that balance in each cell, which scheme="cg" and '
                '"supg" lack. Use scheme="dg" or "ccfv", or give the Solution of a steady flow.'
            )
        self.involved[[i, *(self._names.index(each) for each in self._model.flows)]] = True
        if name in self._model.rates:
            rate = self._in_state(i, f"rates[{name!r}]", rate)
        return SpeciesFlow(problem, self.state[i], rate)

    def add_fluxes(self, problems: Mapping[str, DiscreteProblem], names: Collection[str]) -> None:
        """Add the laws on the boundary to the equations of some species, among those so far."""
        for by_species in self._model.fluxes:
            if by_species.keys().isdisjoint(names):
                continue
            values = {
                (i := self._names.index(name)): self._in_state(i, law.label, law.value)
                for name, law in by_species.items()
            }
            if self._scheme.two_point:
                facets = np.unique(np.concatenate([law.facets for law in by_species.values()]))
                values = self._at_faces(values, problems, facets)
            for name in (name for name in by_species if name in names):
                (label, _, facets), value = by_species[name], values[self._names.index(name)]
                self._written.append(Written(label, value, facets))
                problems[name].add_flux(value, facets)

    def set(self, u: NDArray, sizes: NDArray | None = None) -> None:
        """Take a state by species, and how large each of them gets."""
        for function, values in zip(self.state, u, strict=True):
            filled(function, values)
        if sizes is not None:
            self._sizes.value[:] = sizes
        for values in self.face_values:
            values.solve()

    def fault(self, u: NDArray) -> str:
        """Which law has no finite value at u, and where; or nothing."""
        self.set(u)
        sampler, found = self._sampler, ""
        for label, value, facets in self._written:
            if facets is None:
                runs = sampler.in_cells(value)
            else:
                runs = iter([(sampler.faces(facets)[0], sampler.on_faces(value, facets))])
            for cells, values in runs:
                if not found and len(wrong := np.nonzero(~np.isfinite(values))[0]):
                    found = f"{label} is NaN or infinite {self._place(cells[wrong[0]])}."
        return max(sampler.comm.allgather(found))

    def check(self, u: NDArray, problems: list[DiscreteProblem], is_guess: bool = False) -> None:
        """Refuse a diffusion that is negative at the Dirichlet data, or at u unless it is a guess.

        The schemes take a negative one as zero, which is right only where u undershoots.
        """
        least, most = extremes_by_row(self._sampler.comm, u)
        for i, law in self._diffusions.items():
            used = [j for j, f in enumerate(self.state) if f in extract_coefficients(law.value)]
            slack = UNDERSHOOT * (most - least) + ROUNDING * np.maximum(most, -least)
            if not is_guess:
                self.set(u)
                self._refuse_negative(law, self._sampler.cells, {j: slack[j] for j in used})
            if i in used and (used == [i] or not is_guess):
                self._check_at_walls(i, u, problems[i], {j: slack[j] * (j != i) for j in used})

    def _check_at_walls(
        self, i: int, u: NDArray, problem: DiscreteProblem, slack: dict[int, float]
    ) -> None:
        boundary, state = problem.data.boundary, self.state[i]
        for part in boundary.parts["dirichlet"]:
            values = boundary.at_centres(part, part.values[0], problem.timeline.time)
            self.set(u)
            cells = self._sampler.faces(part.facets)[0]
            state.x.array[state.function_space.dofmap.list[cells]] = values[:, None]
            slack[i] = ROUNDING * self._sampler.largest(np.abs(values))
            self._refuse_negative(self._diffusions[i], cells, slack)

    def _refuse_negative(self, law: Written, cells: NDArray, slack: dict[int, float]) -> None:
        """Raise where A has a negative eigenvalue, however each species moves by its slack."""
        sampler = self._sampler
        evaluate = sampler.evaluator(law.value, reference_centre(sampler.mesh))

        def negative(cells: NDArray) -> NDArray:
            A = np.nan_to_num(evaluate(cells)[:, 0])
            if not law.value.ufl_shape:
                return cells[A < 0]
            size = np.abs(A).max(axis=(1, 2), initial=0.0)
            skew = np.abs(A - A.swapaxes(1, 2)).max(axis=(1, 2), initial=0.0)
            message = f"{law.label} is not symmetric {{}}. Give a tensor with A = Aᵀ."
            sampler.refuse(skew > 1e-10 * size, cells, message)
            return cells[np.linalg.eigvalsh(A)[:, 0] < -1e-10 * size]

        with together(sampler.comm):
            cells = negative(cells)
            for j, sign in product(slack if len(cells) else (), (1, -1)):
                values = self.state[j].x.array
                before, values[:] = values.copy(), values + sign * slack[j]
                cells, values[:] = negative(cells), before
            if len(cells):
                what = "has a negative eigenvalue" if law.value.ufl_shape else "is negative"
                raise InputError(
                    f"{law.label} {what} {self._place(cells[0])}. It must be positive or zero: "
                    "if it is to vanish there, bound it by ufl.max_value."
                )

    def _place(self, cell: int) -> str:
        values = (f.x.array[f.function_space.dofmap.list[cell]].mean() for f in self.state)
        there = ", ".join(f"{n} = {x:.3g}" for n, x in zip(self._names, values, strict=True))
        return f"{self._sampler.near(cell)}, where {there}"

    def _in_state(self, i: int, label: str, term: Expr) -> Expr:
        """A term of the species i, continued, and with the state in place of the symbols."""
        symbols, d = list(self._model.symbols.values()), self._sampler.dim
        if gradients_in(term, symbols) and self._scheme.two_point:
            raise InputError(
                f'scheme="ccfv" cannot take the law {label}, since it has no gradient of a '
                'species. Use scheme="dg".'
            )
        sizes, species, in_state, plain, variations = (dict[Expr, Any]() for _ in range(5))
        J = ufl.Jacobian(self._sampler.mesh)
        for j, (symbol, function) in enumerate(zip(symbols, self.state, strict=True)):
            # Each component of a gradient counts as a species of its own.
            slopes = [ufl.Coefficient(symbol.ufl_function_space()) for _ in range(d)]
            plain[ufl.grad(symbol)] = ufl.as_vector(slopes)
            variations[symbol] = J.T * ufl.as_vector(slopes)
            sizes[symbol] = self._sizes[j]
            sizes |= dict.fromkeys(slopes, self._sizes[j] / self._diameter)
            in_state |= {symbol: function} | dict(zip(slopes, self._slopes[j], strict=True))
            species |= dict.fromkeys([symbol, *slopes], j)
        term = with_values(term, plain)
        used = [each for each in extract_coefficients(term) if each in sizes]
        spread = without_jumps(term, variations)
        made = continued(spread, {each: sizes[each] for each in used}, of_flux=True)
        self.involved[[i, *(species[each] for each in used)]] = True
        self.continued[[species[each] for each in made.changed]] = True
        return ufl.replace(made.law, in_state)

    def _at_faces(
        self, laws: dict[int, Expr], problems: Mapping[str, DiscreteProblem], facets: NDArray
    ) -> dict[int, Expr]:
        by_state = {self.state[j]: q for j, q in laws.items()}
        used = {*by_state, *(u for q in laws.values() for u in extract_coefficients(q))}
        states = {self.state[self._names.index(name)]: each for name, each in problems.items()}
        values = FaceValues(by_state, {u: p for u, p in states.items() if u in used}, facets)
        self.face_values.append(values)
        self.inputs += values.holders
        return {j: values.fluxes[self.state[j]] for j in laws}
