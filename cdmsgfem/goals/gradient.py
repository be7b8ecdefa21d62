"""The derivatives of a goal by Constants and Functions, from one solve of the dual problem.

UFL differentiates the Lagrangian. But a scheme also works some data out beside its forms: the
penalty, the values at fixed nodes, the shares of a screen, the terms of wells, narrow loads, a
mended velocity. The first three have their own terms here. The others are found by moving a
parameter and watching the data. A Constant that acts through them gets a central difference of the
Lagrangian, and a Function that does is refused.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients, strip_variables
from ufl.algorithms.analysis import extract_constants

from cdmsgfem.assembly.integrals import Integrals, integrals
from cdmsgfem.assembly.vectors import filled, largest, owned_part, summed
from cdmsgfem.data.borrowed import Borrowed
from cdmsgfem.data.snapshot import Input, Snapshot
from cdmsgfem.data.values import inputs_of
from cdmsgfem.discrete.penalty import PenaltyFactor
from cdmsgfem.errors import InputError
from cdmsgfem.goals.kinds import local_sum
from cdmsgfem.goals.lagrangian import Dual, Lagrangian, at_nodes, derivative, vector_of
from cdmsgfem.goals.parameters import holds, is_among, written_in
from cdmsgfem.goals.through_flow import carriers
from cdmsgfem.goals.through_penalty import PenaltyTerm
from cdmsgfem.goals.through_wells import by_hit, through_screens

STEP = 1e-5  # of a parameter's size, by which it is moved
UNSEEN = 1e-5  # the share of a Function's effect that may pass beside the forms


class Derivatives:
    """Those of a Lagrangian with its dual solution z, by some ``parameters``. All is collective.

    A steady flow counts as given here. ``slopes`` has the derivatives by its flux and its like.
    """

    def __init__(self, lagrangian: Lagrangian, z: Dual, parameters: Sequence[Input]) -> None:
        self._lagrangian, self._system = lagrangian, lagrangian.system
        self._mesh, self._comm = self._system.V.mesh, self._system.comm
        self._forms, self._parameters = lagrangian.forms(z), parameters
        written = [*written_in(self._system.model), *lagrangian.integrands]
        self._stated = [each for value in written for each in inputs_of(value)]
        self._fixed_terms = list(self._through_fixed_nodes())
        self._penalties: list[PenaltyTerm] = []
        self._screen_terms: list[ufl.Form] = []
        held = (x for form in self._forms for x in form.coefficients())
        factors = dict.fromkeys(x for x in held if isinstance(x, PenaltyFactor))
        self._penalties = [PenaltyTerm(x, self.slopes(x)) for x in factors if self._is_moved(x)]
        self._screen_terms = list(self._through_screens())

    def slopes(self, function: fem.Function) -> NDArray:
        """The derivatives by the local entries of a Function in the forms."""
        return vector_of(self._compiled(lambda form: derivative(form, function)), function)

    def all(self) -> list[Any]:
        """A number or an array for each Constant, and a Function for each Function."""
        constants = [each for each in self._parameters if isinstance(each, fem.Constant)]
        by_constant = iter(self._by_constants(constants) if constants else ())
        return [
            next(by_constant) if isinstance(each, fem.Constant) else self._by_function(each)
            for each in self._parameters
        ]

    def _by_constants(self, constants: list[fem.Constant]) -> list[Any]:
        ends = np.cumsum([each.value.size for each in constants])
        element = basix.ufl.element("DG", self._mesh.basix_cell(), 0, shape=(int(ends[-1]),))
        test = ufl.TestFunction(ufl.FunctionSpace(self._mesh.ufl_domain(), element))
        total = np.zeros(ends[-1])
        for form in self._compiled(lambda form: _by_entries(form, constants, test)):
            for part in form.parts:
                total += part.kernel.tabulate(part.entities).reshape(-1, ends[-1]).sum(axis=0)
        slopes = np.split(self._comm.allreduce(total), ends[:-1])
        if self._unseen_change(constants):
            for constant, entries in zip(constants, slopes, strict=True):
                if len(constants) == 1 or self._unseen_change([constant]):
                    entries[:] = [self._difference(constant, k) for k in range(len(entries))]
        pairs = zip(constants, slopes, strict=True)
        return [x.reshape(c.ufl_shape) if c.ufl_shape else float(x[0]) for c, x in pairs]

    def _by_function(self, function: fem.Function) -> fem.Function:
        slopes = self._followed(function)
        if change := self._unseen_change([function]):
            seen = owned_part(slopes.x) * owned_part(self._steps(function).x)
            if abs(change) > UNSEEN * np.sqrt(
                function.function_space.mesh.comm.allreduce(seen @ seen)
            ):
                raise InputError(
                    f"The Function {function.name} acts through data that the scheme works out "
                    "beside its equations, such as a well, a narrow load or a mended velocity, so "
                    "its gradient is not known. Give a well's data as Constants, and a velocity in "
                    "a Raviart-Thomas space or with advective=True."
                )
        slopes.name = f"gradient by {function.name}"
        return slopes

    def _followed(self, function: fem.Function) -> fem.Function:
        """The derivatives through the forms, and through the Functions that borrow this one."""
        V = function.function_space
        slopes = fem.Function(V)
        for borrower in dict.fromkeys(x for x in self._stated if _borrows(x, function)):
            if V.element.needs_dof_transformations or V.element.basix_element.value_size > 1:
                raise InputError(
                    f"The Function {function.name} lives on another mesh, where only a Lagrange "
                    "function has a gradient. Interpolate it on the problem's mesh."
                )
            borrower.add_transposed(self._followed(borrower).x.array, slopes)
        if V.mesh.comm.size < self._comm.size:  # each rank has all of that mesh
            slopes.x.array[:] = self._comm.allreduce(slopes.x.array)
        summed(slopes.x)
        if function.ufl_domains() == (self._mesh.ufl_domain(),):
            slopes.x.array[:] += self.slopes(function)
        return slopes

    def _compiled(self, differentiated: Any) -> list[Integrals]:
        """The derivatives of all terms of the Lagrangian."""
        forms = list(map(differentiated, self._forms + self._fixed_terms + self._screen_terms))
        found = integrals(self._mesh, *(form for form in forms if not form.empty()))
        for term in self._penalties:
            if not (form := differentiated(term.form)).empty():
                found.append(term.on_all_sides(integrals(self._mesh, form)[0]))
        return found

    def _is_moved(self, factor: PenaltyFactor) -> bool:
        """Not by a scalar diffusion that is constant in each cell, whatever its size."""
        A = factor.constants.equation.A
        if not self._parameters or (not A.ufl_shape and ufl.checks.is_cellwise_constant(A)):
            return False
        fluxes = [fluids[0].b for _, fluids in carriers(self._system.problems)]
        return holds([A], [*self._parameters, *fluxes]) and largest(self._comm, factor.x.array) > 1

    def _holds_parameter(self, value: Any) -> bool:
        return holds([value], self._parameters)

    def _through_screens(self) -> Iterator[ufl.Form]:
        """Σ Gs for the shares s of each problem's screens, if its diffusion holds a parameter."""
        problems = self._system.problems
        for k, problem in enumerate(problems):
            points, deltas = problem.data.point_sources, problem.deltas
            if not self._holds_parameter(problem.diffusion.A):
                continue
            if problem.data.wells.normals():
                raise InputError(
                    "The diffusion shares the rate of a Screen among wells, and the gradient does "
                    "not follow that. Give the transport its flow, in place of velocity and wells."
                )
            if deltas and points.normals():
                rates = points.reader(points.rates, deltas.shares)(0.0)[points.hits.points]
                slopes = rates * deltas.against(self.slopes(deltas.sampled))
                for fluid in (p.fluid for p in problems if p.fluid and p.fluid.deltas is deltas):
                    slopes += by_hit(fluid, self.slopes)[1]
                yield through_screens(problem, slopes + self._lagrangian.on_shares.get(k, 0.0))

    def _through_fixed_nodes(self) -> Iterator[ufl.Form]:
        """Σ ∂L/∂uᵢ g(xᵢ) for each strong condition whose value g holds a parameter."""
        for k, problem in enumerate(self._system.problems):
            for condition, g, cells, is_mean in problem.strong_values():
                if not self._holds_parameter(g):
                    continue
                jumps = [
                    f for f in extract_coefficients(g) if f.ufl_element().sobolev_space != ufl.H1
                ]
                if not is_mean and any(map(self._holds_parameter, jumps)):
                    raise InputError(
                        "A strong condition has no gradient by a Function that jumps between "
                        'cells. Use scheme="dg", or a continuous Function on the problem\'s mesh.'
                    )
                slopes = filled(fem.Function(problem.V), self._by_state[k]).x.array
                weights, nodes = np.zeros(len(slopes)), condition.dof_indices()[0]
                weights[nodes] = slopes[nodes]
                yield at_nodes(g, weights, problem, cells)

    @cached_property
    def _by_state(self) -> NDArray:
        return self._lagrangian.weights + self._lagrangian.by_state(self._forms)

    @cached_property
    def _values(self) -> list[Integrals]:
        return integrals(self._mesh, *(form for form in self._forms if not form.empty()))

    def _value(self) -> float:
        u = np.array([owned_part(each.x) for each in self._lagrangian.u])
        here = np.vdot(self._lagrangian.weights, u) + sum(map(local_sum, self._values))
        return self._comm.allreduce(float(here))

    def _unseen_change(self, parameters: Sequence[Input]) -> float:
        """The change of L, as the data beside the forms follow a step of some parameters."""
        timeline = self._system.timeline
        hidden = [each for each in timeline.samples if not isinstance(each, PenaltyFactor)]
        if not hidden:
            return 0.0
        before = Snapshot(hidden, self._comm)
        with self._moved({each: self._steps(each) for each in parameters}, PenaltyFactor):
            after = before.retaken()
        if not after.differs(before):
            return 0.0
        with after.restored():
            changed = self._value()
        return changed - self._value()

    def _difference(self, constant: fem.Constant, entry: int) -> float:
        step, values = np.zeros(constant.value.shape), []
        step.flat[entry] = STEP * (abs(constant.value.flat[entry]) or _size(constant))
        for sign in 1, -1:
            with self._moved({constant: sign * step}):
                value = self._value()
                others = integrals(self._mesh, *self._fixed_terms, *self._screen_terms)
                values.append(value + self._comm.allreduce(sum(map(local_sum, others))))
        return (values[0] - values[1]) / (2 * step.flat[entry])

    def _steps(self, parameter: Input) -> Any:
        """A small step in a direction that nothing is likely to be blind to."""
        if isinstance(parameter, fem.Constant):
            rng = np.random.default_rng([x is parameter for x in self._parameters].index(True))
            return STEP * _size(parameter) * rng.uniform(0.5, 1.5, parameter.value.shape)
        comm, owned = parameter.function_space.mesh.comm, owned_part(parameter.x)
        sizes = np.where(owned == 0, largest(comm, owned) or 1.0, np.abs(owned))
        steps = STEP * sizes * np.random.default_rng(comm.rank).uniform(0, 1, len(owned))
        return filled(fem.Function(parameter.function_space), steps)

    @contextmanager
    def _moved(self, steps: dict[Input, Any], but: Any = ()) -> Iterator[None]:
        """Step some parameters for the length of a block. The data follow, ``but`` for one kind."""
        timeline = self._system.timeline
        arrays = [x.value if isinstance(x, fem.Constant) else x.x.array for x in steps]
        before = [array.copy() for array in arrays]
        try:
            for array, step in zip(arrays, steps.values(), strict=True):
                array += step.x.array if isinstance(step, fem.Function) else step
            timeline.refill(but)
            yield
        finally:
            for array, values in zip(arrays, before, strict=True):
                array[...] = values
            timeline.refill(but)


def _by_entries(form: ufl.Form, constants: list[fem.Constant], test: ufl.Argument) -> ufl.Form:
    """The derivatives by the entries of some Constants, against those of a piecewise constant."""
    found = []
    for integral in form.integrals():
        integrand, entries, terms = expand_derivatives(integral.integrand()), iter(test), []
        present = extract_constants(integrand)
        for constant in constants:
            weights = {index: next(entries) for index in np.ndindex(constant.value.shape)}
            if same := [each for each in present if is_among(each, [constant])]:
                variable = ufl.variable(same[0])
                slope = ufl.diff(ufl.replace(integrand, dict.fromkeys(same, variable)), variable)
                slope = strip_variables(expand_derivatives(slope))
                is_inner = integral.integral_type() == "interior_facet"
                terms += [slope[i] * (v("+") if is_inner else v) for i, v in weights.items()]
        if not isinstance(total := sum(terms, classes.Zero()), classes.Zero):
            found.append(integral.reconstruct(integrand=total))
    return ufl.Form(found)


def _borrows(node: Input, function: fem.Function) -> bool:
    return isinstance(node, Borrowed) and node.original is function


def _size(constant: fem.Constant) -> float:
    return float(np.abs(constant.value).max()) or 1.0
