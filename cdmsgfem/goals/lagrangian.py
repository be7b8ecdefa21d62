"""The Lagrangian L = J(u) − F(u; z) of a goal J, where F is the residual of a steady system.

The dual solution z makes L stationary in u: F′ᵀz = J′. So L corrects J for a residual that a solve
has left, and the derivative of J by any datum is that of L with u and z held.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from cdmsgfem.assembly.integrals import Integrals, integrals
from cdmsgfem.assembly.vectors import filled, owned_part, summed
from cdmsgfem.data.points import jacobian_determinants, reference_centre
from cdmsgfem.discrete.levels import Levels
from cdmsgfem.discrete.model import DiscreteModel
from cdmsgfem.discrete.nodes import from_inside
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.discrete.strong import multiplicities
from cdmsgfem.discrete.system import System
from cdmsgfem.forms.equation import Counted, Forms
from cdmsgfem.forms.laws import continued
from cdmsgfem.goals.kinds import Functional, Goal, OwnForm
from cdmsgfem.runtime.threads import single_threaded
from cdmsgfem.solvers.linear import Controls
from cdmsgfem.solvers.newton import Newton

Goals = Mapping[int, Goal]  # by field; the goal is their sum
NEARLY_WHOLE = 1e-4  # the distance of z from one at a goal's faces, below which it loses digits


class Dual(NamedTuple):
    """z as a sum. Some fields keep its ``whole`` numbers, with their reactions, from the rest."""

    rest: NDArray
    whole: dict[int, NDArray]


class Lagrangian:
    """That of some ``goals`` at a state, whose fields are the Functions ``u``. All is collective.

    ``slopes`` is ∂J/∂u, by field and by owned node, and ``integrands`` has those that the user
    wrote. The forms in a list are terms of one sum, kept apart since each has tags of its own.
    """

    def __init__(self, system: System, state: NDArray, goals: Goals) -> None:
        self.system, self._mesh, V = system, system.V.mesh, system.problems[0].V
        laws = system.flux_laws
        self.u = laws.state if laws else [fem.Function(V) for _ in state]
        for function, values in zip(self.u, state, strict=True):
            filled(function, values)
        self.weights, self._reactions, self._on_rates = np.zeros((3, *state.shape))
        self._goals: dict[int, Functional] = {}
        self.integrands: list[Expr] = []
        self.on_shares: dict[int, NDArray] = {}
        slopes = np.array([0 * state, *system.laws.values(state)]) if system.laws else None
        holds_residual = False
        for k, goal in goals.items():
            found = goal._functional(
                system.problems[k], self.u[k], None if slopes is None else slopes[:, k]
            )
            self._goals[k] = found
            if isinstance(goal, OwnForm):
                self.integrands += [each.integrand() for each in found.form.integrals()]
            if found.on_shares is not None:
                self.on_shares[k] = found.on_shares
            tables = self.weights, self._reactions, self._on_rates
            for table, row in zip(tables, found[1:4], strict=True):
                table[k] = 0.0 if row is None else row
            holds_residual |= found.reactions is not None or found.on_rates is not None
        forms = [found.form for found in self._goals.values()]
        if holds_residual:
            forms = self.forms(Dual(np.zeros(state.shape), {}))
        self.slopes = self.weights + self.by_state(forms)

    def dual(self, newton: Newton, state: NDArray, rtol: float) -> Dual:
        """z, which vanishes at the fixed nodes. A Jacobian that the solver has is used again.

        Before a barrier, the z of an outflow is one but for its last digits, which are all that
        counts. Its whole numbers then go into the goal, which thus counts the flux within the
        barrier. The rest is the dual solution of that goal, and ``slopes`` become its slopes.
        """

        def solved() -> NDArray:
            with single_threaded():
                newton.linearise(state, 1.0)
                load = self.slopes * ~self.system.is_fixed
                return newton.jacobian.solver.solve_transposed(load, rtol)

        z = solved()
        whole = {
            k: np.rint(z[k]) + self._reactions[k]
            for k in self._goals
            if self._is_nearly_one(k, z[k])
        }
        if not whole:
            return Dual(z, {})
        self.slopes = self.weights + self.by_state(self.forms(Dual(0 * z, whole)))
        return Dual(solved(), whole)

    def forms(self, z: Dual) -> list[ufl.Form]:
        """L, but for the ``weights`` times u."""
        found = [x.others if k in z.whole else x.form for k, x in self._goals.items()]
        for i, problem in enumerate(self.system.problems):
            row = z.rest[i] + z.whole.get(i, self._reactions[i])
            if i in z.whole:
                level, test = Levels(problem).take(z.whole[i], z.rest[i])
                counted = replace(problem.equation, counted=self._goals[i].counted or Counted())
                forms = problem.forms_of(ufl.TrialFunction(problem.V), counted)
                found.append(self._tested(i, forms, level))
            else:
                test = filled(fem.Function(problem.V), row)
            found.append(self._tested(i, problem.forms, test) + self._rates(i, row))
        return found

    def terms(self, z: Dual) -> NDArray:
        """This rank's terms of L, one for each cell, face and weight."""
        compiled = integrals(self._mesh, *(form for form in self.forms(z) if not form.empty()))
        found = [x.kernel.tabulate(x.entities).ravel() for form in compiled for x in form.parts]
        weighted = self.weights * np.array([owned_part(each.x) for each in self.u])
        return np.concatenate([weighted.ravel(), *found])

    def by_state(self, forms: list[ufl.Form]) -> NDArray:
        """The derivative of some forms by u."""
        pairs = [(k, derivative(form, u)) for form in forms for k, u in enumerate(self.u)]
        pairs = [(k, form) for k, form in pairs if not form.empty()]
        found = np.zeros(self.weights.shape)
        for (k, _), form in zip(pairs, integrals(self._mesh, *(f for _, f in pairs)), strict=True):
            found[k] += owned_part(form.vector())
        return found

    def _is_nearly_one(self, k: int, z: NDArray) -> bool:
        """Whether a field's z is so at the free nodes on which its counted outflow depends."""
        if self._goals[k].counted is None:
            return False
        weights = np.abs(self.slopes[k]) * ~self.system.is_fixed[k]
        off, total = self.system.comm.allreduce(np.array([weights @ np.abs(z - 1), weights.sum()]))
        return bool(off < NEARLY_WHOLE * total)

    def _tested(self, i: int, forms: Forms, test: Expr) -> ufl.Form:
        """L(v) − a(u, v) of a field, for a given v."""
        v, trial = self.system.problems[i].forms.a.arguments()
        return ufl.replace(forms.L, {v: test}) - ufl.replace(forms.a, {trial: self.u[i], v: test})

    def _rates(self, i: int, test: NDArray) -> Any:
        """The rates that are taken at the nodes, against a test function: zᵀN r(u)."""
        system, problem = self.system, self.system.problems[i]
        coupling, part = system.model.coupling, system.parts[i]
        if not (coupling and system.laws) or not (law := coupling.rates.get(system.model.names[i])):
            return 0
        symbols = list(coupling.symbols.values())
        sizes = ufl.as_vector(fem.Constant(self._mesh, system.laws.sizes.copy()))
        law = continued(expand_derivatives(law), dict(zip(symbols, sizes, strict=True))).law
        law = ufl.replace(
            from_inside(law, problem.sampler), dict(zip(symbols, self.u, strict=True))
        )
        weights = filled(
            fem.Function(problem.V), part.times(part.N, test, transposed=True) + self._on_rates[i]
        )
        cells = problem.sampler.cells[: problem.sampler.owned]
        volumes = np.abs(jacobian_determinants(self._mesh, cells, reference_centre(self._mesh)))
        return at_nodes(law, weights.x.array, problem, cells, volumes)


def linearised(
    model: DiscreteModel, u: NDArray, controls: Controls, cleanup: ExitStack
) -> tuple[System, Newton]:
    """The system of a model that has been solved, and a solver that knows the sizes of its u."""
    system = System(model, cleanup, steady=True)
    newton = Newton(system, controls, cleanup)
    newton.reach(u)
    return system, newton


def derivative(form: ufl.Form, function: fem.Function) -> ufl.Form:
    """The linear form of the derivatives by a Function's entries, which may be empty."""
    terms = ufl.Form([x for x in form.integrals() if function in ufl.Form([x]).coefficients()])
    if terms.empty():
        return terms
    test = ufl.TestFunction(function.function_space)
    return expand_derivatives(ufl.derivative(terms, function, test))


def vector_of(forms: list[Integrals], function: fem.Function) -> NDArray:
    """The sum of linear forms on a Function's space, with its ghosts. Collective."""
    V, total = function.function_space, fem.Function(function.function_space).x
    for form in forms:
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


def at_nodes(
    value: Expr, weights: NDArray, problem: DiscreteProblem, cells: NDArray, shares: Any = 1.0
) -> ufl.Form:
    """The form Σ wᵢ f(xᵢ) over the nodes of some owned cells, with a weight for each local node.

    Where cells meet at a node, f is the mean of theirs by their ``shares``. Collective.
    """
    V, mesh, sampler = problem.V, problem.mesh, problem.sampler
    nodes, X = V.dofmap.list[cells], V.element.interpolation_points
    shares = np.broadcast_to(shares, nodes.shape)
    by_cell = fem.Function(fem.functionspace(mesh, ("DG", problem.degree)))
    table = weights[nodes] * shares / multiplicities(V, nodes, shares)[nodes]
    by_cell.x.array[by_cell.function_space.dofmap.list[cells]] = table
    inside = sampler.cellwise(1.0 * np.isin(sampler.cells, cells))
    rule = {
        "quadrature_rule": "custom",
        "quadrature_points": X,
        "quadrature_weights": np.ones(len(X)),
    }
    density = by_cell * value / abs(ufl.JacobianDeterminant(mesh))
    return ufl.conditional(inside > 0.5, density, 0.0) * ufl.dx(mesh, metadata=rule)
