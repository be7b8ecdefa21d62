"""A goal by polynomials of one degree more, and the cells that the lower degree fails in.

With u and the dual solution z of the higher degree, and I the projection on the lower one, the
goal's error at the lower degree is about F′(u − Iu, z − Iz). Each cell's part of that dual-weighted
residual is its indicator.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import extremes_by_row, filled, owned_part
from cdmsgfem.discrete.initial import initial_state
from cdmsgfem.discrete.model import DiscreteModel
from cdmsgfem.discrete.strong import multiplicities
from cdmsgfem.discrete.system import System
from cdmsgfem.driver.solver import compiling_ahead
from cdmsgfem.goals.gradient import Derivatives
from cdmsgfem.goals.kinds import Goal
from cdmsgfem.goals.lagrangian import Dual, Goals, Lagrangian, linearised
from cdmsgfem.goals.restating import Stated, origin_of
from cdmsgfem.goals.settings import Settings
from cdmsgfem.goals.through_flow import carriers, goal_of_flow
from cdmsgfem.results.state import State
from cdmsgfem.results.terms import BudgetTerms
from cdmsgfem.runtime.arrays import applied
from cdmsgfem.runtime.parallel import destroying
from cdmsgfem.solvers.linear import EPSILON
from cdmsgfem.solvers.newton import Newton
from cdmsgfem.solvers.steady import steady_state

RTOL = 1e-5  # of both solves. Only the product of their errors remains in the goal.


class Enriched(NamedTuple):
    """The goal's ``value`` for a ``stated`` problem, and the fields ``u`` that it came from.

    ``spread`` is the sum of the ``indicators`` of the owned cells over all ranks. ``scale`` is what
    the goal would be if u had its largest size everywhere, with the worst signs.
    """

    stated: Stated
    value: float
    u: list[fem.Function]
    indicators: NDArray
    spread: float
    scale: float
    unknowns: int


def enriched(
    stated: Stated, settings: Settings, goals: Goals, guess: Sequence[fem.Function]
) -> Enriched:
    """Solve from a guess on any mesh. Finite volumes count as DG of degree one. Collective."""
    lower = max(settings.degree, 1)
    scheme = "dg" if settings.scheme == "ccfv" else settings.scheme
    model = DiscreteModel(stated, scheme, lower + 1, settings.penalty)
    controls = replace(settings.controls, options=None, rtol=RTOL)
    with ExitStack() as cleanup:
        with compiling_ahead(model.V):
            system = System(model, cleanup, steady=True)
        newton, start = Newton(system, controls, cleanup), None
        if not system.is_linear:
            pairs = zip(guess, model.problems, strict=True)
            start = np.array([owned_part(initial_state(*pair, "guess").x) for pair in pairs])
        u, slopes, *_ = steady_state(system, controls, start, cleanup, is_near=True, newton=newton)
        lagrangian = Lagrangian(system, u, goals)
        sizes = np.abs(extremes_by_row(system.comm, u)).max(axis=0)
        scale = np.abs(lagrangian.slopes).sum(axis=1) @ sizes
        z = lagrangian.dual(newton, u, RTOL)
        indicators = _indicators(system, u, z, lower)
        if z.whole:  # the goal and its correction would cancel but for their rounding
            terms = lagrangian.terms(z)
            value = system.comm.allreduce(terms.sum())
            scale = EPSILON * scale + np.abs(lagrangian.slopes).sum(axis=1) @ sizes
            scale += np.abs(terms).sum()
        else:
            value = _value(system, goals, u, slopes)
            value -= system.comm.allreduce(np.vdot(z.rest, system.residual(u, slopes).sum(axis=0)))
        upstream = _goals_of_flows(lagrangian, z)
    for flow, goal in upstream:
        indicators += _of_flow(flow, goal)
    fields, comm = list(system.functions(u).values()), system.comm
    sums = np.array([indicators.sum(), scale])
    comm.Allreduce(MPI.IN_PLACE, sums)
    unknowns = model.V.dofmap.index_map.size_global * len(fields)
    spread, scale = sums.tolist()
    return Enriched(stated, float(value), fields, indicators, spread, scale, unknowns)


def _value(system: System, goals: Goals, u: NDArray, slopes: NDArray | None) -> float:
    """The sum of the goals at a state."""
    model, fields, value = system.model, list(system.functions(u).values()), 0.0
    data = model.with_state(model.snapshot(), u)
    for k, goal in goals.items():
        terms = BudgetTerms(model.problems[k], model.has_laws)
        rate = None if slopes is None else slopes[:, k]
        value += goal._value(State(fields[k], terms, data, 0.0, rate))
    return value


def _goals_of_flows(lagrangian: Lagrangian, z: Dual) -> list[tuple[State, Goal]]:
    if not (flows := list(carriers(lagrangian.system.problems))):
        return []
    slopes = Derivatives(lagrangian, z, []).slopes
    return [(flow._steady(), goal_of_flow(fluids, slopes)) for flow, fluids in flows]


def _of_flow(state: State, goal: Goal) -> NDArray:
    """The indicators of a steady flow of the higher degree, for what it does to the goal."""
    origin = origin_of(state)
    model, u = origin.model, origin.u
    with state.data.restored(), ExitStack() as cleanup:
        system, newton = linearised(model, u, origin.settings.controls, cleanup)
        lagrangian = Lagrangian(system, u, {model.problems.index(state.terms.problem): goal})
        z = lagrangian.dual(newton, u, RTOL)
        indicators = _indicators(system, u, z, origin.settings.degree - 1)
        upstream = _goals_of_flows(lagrangian, z)
    return sum((_of_flow(*pair) for pair in upstream), indicators)


def _indicators(system: System, u: NDArray, z: Dual, lower: int) -> NDArray:
    """The mean size of the primal and the dual way to share the error among the cells."""
    V, sampler = system.problems[0].V, system.problems[0].sampler
    nodes = V.dofmap.list[: sampler.owned]
    counts, remainder = multiplicities(V, nodes).clip(1), _remainder(V, lower)

    def by_cell(values: NDArray) -> NDArray:
        return filled(fem.Function(V), values).x.array[nodes]

    def error(fields: NDArray) -> NDArray:
        tables = (x - x[:, :1] for x in map(by_cell, fields))  # so that a level leaves no rounding
        found = [multiplicities(V, nodes, table @ remainder.T) / counts for table in tables]
        return np.array(found)[:, : fields.shape[1]]

    if system.solubilities:  # by which the solver has scaled the matrix
        system.linearise(u, 1.0)
    indicators, errors, matrix = np.zeros(len(nodes)), (error(u), error(z.rest)), system.matrix
    for k, whole in z.whole.items():
        errors[1][k] += error(whole[None])[0]
    with destroying(matrix.createVecRight()) as x, destroying(matrix.createVecLeft()) as y:
        for product, (first, second) in (matrix.mult, errors), (matrix.multTranspose, errors[::-1]):
            residual = applied(product, first.T.ravel(), (x, y)).reshape(-1, len(u)).T
            for row in residual * second * ~system.is_fixed:
                indicators += np.abs((by_cell(row) / counts[nodes]).sum(axis=1)) / 2
    return indicators


def _remainder(V: fem.FunctionSpace, lower: int) -> NDArray:
    """The matrix of 1 − I on a cell: I projects, or in a continuous space interpolates."""
    own, variants = V.element.basix_element, basix.LagrangeVariant
    variant = variants.legendre if own.discontinuous else variants.gll_warped
    coarse = basix.create_element(
        basix.ElementFamily.P, own.cell_type, lower, variant, discontinuous=own.discontinuous
    )
    down, up = (
        to.interpolation_matrix @ of.tabulate(0, to.points)[0, :, :, 0]
        for of, to in ((own, coarse), (coarse, own))
    )
    return np.eye(own.dim) - up @ down
