"""The derivatives of a goal by Constants and Functions, from one solve of the dual problem.

UFL differentiates the Lagrangian. But a scheme also works some data out beside its forms: the
penalty, the values at fixed nodes, the terms of wells, narrow loads, a mended velocity. The first
two have their own terms here. The others are found by moving a parameter and watching the data. A
Constant that acts through them gets a central difference of the Lagrangian, and a Function that
does is refused.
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
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from cdmsgfem.assembly.integrals import Integrals, integrals
from cdmsgfem.assembly.vectors import filled, largest, owned_part, summed
from cdmsgfem.data.borrowed import Borrowed
from cdmsgfem.data.snapshot import Input, Snapshot
from cdmsgfem.data.values import contains, inputs_of
from cdmsgfem.discrete.penalty import PenaltyFactor
from cdmsgfem.errors import InputError
from cdmsgfem.goals.kinds import local_sum
from cdmsgfem.goals.lagrangian import Lagrangian, at_nodes, derivative
from cdmsgfem.goals.through_penalty import PenaltyTerm

STEP = 1e-5  # of a parameter's size, by which it is moved
UNSEEN = 1e-5  # the share of a Function's effect that may pass beside the forms


class Derivatives:
    """Those of a Lagrangian with its dual solution z, by some ``parameters``. All is collective."""

    def __init__(self, lagrangian: Lagrangian, z: NDArray, parameters: Sequence[Input]) -> None:
        self._lagrangian, self._system = lagrangian, lagrangian.system
        self._mesh, self._comm = self._system.V.mesh, self._system.comm
        self._forms, self._parameters = lagrangian.forms(z), parameters
        self._written = [*self._system.model.laws, *lagrangian.integrands]
        self._written += [
            x for problem in self._system.problems for x in problem.data.expressions()
        ]
        self._stated = [each for value in self._written for each in inputs_of(value)]
        self._fixed_terms = list(self._through_fixed_nodes())
        self._penalties = [
            PenaltyTerm(factor, vector_of([derivative(form, factor)], factor))
            for form in self._forms
            for factor in form.coefficients()
            if isinstance(factor, PenaltyFactor) and self._shapes_penalty(factor)
        ]

    def all(self) -> list[Any]:
        """A number or an array for each Constant, and a Function for each Function."""
        for k, parameter in enumerate(self._parameters):
            self._check(
                f"parameters[{k}]" if len(self._parameters) > 1 else "parameters", parameter
            )
        constants = [each for each in self._parameters if isinstance(each, fem.Constant)]
        by_constant = iter(self._by_constants(constants) if constants else ())
        return [
            next(by_constant) if isinstance(each, fem.Constant) else self._by_function(each)
            for each in self._parameters
        ]

    def _check(self, label: str, parameter: Input) -> None:
        if not any(_is(each, parameter) for each in self._stated):
            raise InputError(
                f"{label} is a {type(parameter).__name__} that neither the problem nor the goal "
                "uses. Give the very object that they hold, in UFL and not inside a NumPy function."
            )
        for node in (node for value in self._written for node in unique_pre_traversal(value)):
            if isinstance(node, classes.Condition) and _moves_a_jump(node, parameter):
                raise InputError(
                    f"{label} decides where a conditional on x jumps, and on a mesh that has no "
                    "derivative. Write a jump as a smooth step by ufl.tanh, and a kink by "
                    "ufl.max_value."
                )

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
            compiled = self._compiled(lambda form: derivative(form, function))
            slopes.x.array[:] += vector_of(compiled, function)
        return slopes

    def _compiled(self, differentiated: Any) -> list[Integrals]:
        """The derivatives of all terms of the Lagrangian."""
        forms = [differentiated(form) for form in self._forms + self._fixed_terms]
        found = integrals(self._mesh, *(form for form in forms if not form.empty()))
        for term in self._penalties:
            if not (form := differentiated(term.form)).empty():
                found.append(term.on_all_sides(integrals(self._mesh, form)[0]))
        return found

    def _shapes_penalty(self, factor: PenaltyFactor) -> bool:
        """A scalar that is constant in each cell does not, whatever its size."""
        A = factor.constants.equation.A
        if not A.ufl_shape and ufl.checks.is_cellwise_constant(A):
            return False
        return self._holds_parameter(A) and largest(self._comm, factor.x.array) > 1

    def _holds_parameter(self, value: Any) -> bool:
        inputs = inputs_of(value) if isinstance(value, Expr) else []
        return any(_is(each, parameter) for each in inputs for parameter in self._parameters)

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
                fixed = integrals(self._mesh, *self._fixed_terms) if self._fixed_terms else []
                values.append(value + self._comm.allreduce(sum(map(local_sum, fixed))))
        return (values[0] - values[1]) / (2 * step.flat[entry])

    def _steps(self, parameter: Input) -> Any:
        """A small step in a direction that nothing is likely to be blind to."""
        if isinstance(parameter, fem.Constant):
            rng = np.random.default_rng([_is(x, parameter) for x in self._parameters].index(True))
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


def vector_of(forms: Sequence[ufl.Form | Integrals], function: fem.Function) -> NDArray:
    """The sum of linear forms on a Function's space, with its ghosts. Collective."""
    V, total = function.function_space, fem.Function(function.function_space).x
    for form in forms:
        if isinstance(form, ufl.Form):
            form = integrals(V.mesh, form)[0]
        if not V.element.needs_dof_transformations:
            total.array[:] += form.vector().array
            continue
        # The kernels work in the basis of the reference cell.
        table, here = np.zeros((len(V.dofmap.list), V.element.space_dimension)), fem.Function(V).x
        for _, kernel, entities, _ in form.parts:
            np.add.at(
                table, entities.cells.ravel(), kernel.tabulate(entities).reshape(-1, table.shape[1])
            )
        V.mesh.topology.create_entity_permutations()
        if len(table):
            V.element.T_apply(
                table.ravel(), V.mesh.topology.get_cell_permutation_info(), V.dofmap.bs
            )
        by_node = table.reshape(*V.dofmap.list.shape, V.dofmap.bs)
        np.add.at(here.array.reshape(-1, V.dofmap.bs), V.dofmap.list, by_node)
        total.array[:] += summed(here).array
    return total.array


def checked_parameters(given: Any) -> list[Input]:
    """One parameter, or a sequence of them, as a list."""
    parameters = list(given) if isinstance(given, list | tuple) else [given]
    for each in parameters:
        if not isinstance(each, fem.Constant | fem.Function):
            raise InputError(
                f"parameters must be Constants or Functions, not {each!r:.60}. State the problem "
                "with a fem.Constant in place of a number."
            )
        if isinstance(each, fem.Function) and (
            each.ufl_element().is_mixed or each.function_space.component()
        ):
            raise InputError(f"The Function {each.name} is mixed, or part of one: collapse it.")
    return parameters


def _by_entries(form: ufl.Form, constants: list[fem.Constant], test: ufl.Argument) -> ufl.Form:
    """The derivatives by the entries of some Constants, against those of a piecewise constant."""
    found = []
    for integral in form.integrals():
        integrand, entries, terms = expand_derivatives(integral.integrand()), iter(test), []
        present = extract_constants(integrand)
        for constant in constants:
            weights = {index: next(entries) for index in np.ndindex(constant.value.shape)}
            if same := [each for each in present if _is(each, constant)]:
                variable = ufl.variable(same[0])
                slope = ufl.diff(ufl.replace(integrand, dict.fromkeys(same, variable)), variable)
                slope = strip_variables(expand_derivatives(slope))
                is_inner = integral.integral_type() == "interior_facet"
                terms += [slope[i] * (v("+") if is_inner else v) for i, v in weights.items()]
        if not isinstance(total := sum(terms, classes.Zero()), classes.Zero):
            found.append(integral.reconstruct(integrand=total))
    return ufl.Form(found)


def _is(node: Input, parameter: Input) -> bool:
    """A Constant of another mesh shares its values with the one that stands for it."""
    return node._cpp_object is parameter._cpp_object


def _borrows(node: Input, function: fem.Function) -> bool:
    return isinstance(node, Borrowed) and node.original is function


def _moves_a_jump(condition: Expr, parameter: Input) -> bool:
    holds_x = contains(condition, classes.SpatialCoordinate)
    return holds_x and any(_is(each, parameter) for each in inputs_of(condition))


def _size(constant: fem.Constant) -> float:
    return float(np.abs(constant.value).max()) or 1.0
