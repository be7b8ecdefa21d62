"""u on the boundary's faces, for the walls' laws under a scheme that has it only at the centres.

There, the flux t(u − u_F) from the centre equals that of the condition plus the law q(u_F).
Newton's method solves that on all faces at once. The forms take its next step from the root, which
has the root's value, and by the implicit function theorem the root's derivatives.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.assembly.entities import boundary_faces
from cdmsgfem.assembly.kernel import evaluator
from cdmsgfem.data.sampling import face_rule
from cdmsgfem.data.traces import FaceFunction, tag_marks
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.forms.laws import slope_of
from cdmsgfem.forms.sides import by_tag
from cdmsgfem.forms.terms import positive_part

MAX_ITERATIONS = 200  # from above, Newton's method nears the root of T⁴ by a quarter in each
SETTLED = 1e-9  # a correction over the value, after which the next leaves only rounding
LARGEST_INVERSE = 4  # that UFL writes out; for more species, each takes its own slope alone


class FaceValues:
    """The ``laws`` of some species on some owned ``facets``, by the Functions of their states.

    ``fluxes`` is what each adds to its species' outflow. The condition, of slope h, takes back the
    share h / (t + h) of it. ``holders`` are the Functions that ``solve`` sets. All is collective.
    """

    def __init__(
        self, laws: Mapping[Expr, Expr], problems: Mapping[Expr, DiscreteProblem], facets: NDArray
    ) -> None:
        sampler = next(iter(problems.values())).sampler
        self._faces, self._count = boundary_faces(sampler.mesh, facets), len(laws)
        self._roots = [FaceFunction(sampler, 0) for _ in laws]
        self.holders = [root.function for root in self._roots]
        conditions = {u: _condition(problem, u) for u, problem in problems.items()}
        starts = {u: start for u, (start, _, _) in conditions.items()}
        roots = {u: root.expression for u, root in zip(laws, self._roots, strict=True)}

        def at_roots(value: Expr) -> Expr:
            return ufl.replace(value, starts | roots)

        misses, rows = [], []
        for u, q in laws.items():
            start, resistance, _ = conditions.get(u, (u, 0.0, 1.0))
            misses.append(roots[u] - start + resistance * at_roots(q))
            slopes = {w: resistance * at_roots(slope_of(q, w)) for w in laws}
            rows.append([1 + positive_part(x) if w is u else x for w, x in slopes.items()])
        if 1 < len(laws) <= LARGEST_INVERSE:
            changes = ufl.inv(ufl.as_matrix(rows)) * ufl.as_vector(misses)
        else:
            changes = [miss / rows[k][k] for k, miss in enumerate(misses)]
        stepped = {u: roots[u] - changes[k] for k, u in enumerate(laws)}
        self.fluxes = {
            u: conditions.get(u, (u, 0.0, 1.0))[2] * ufl.replace(q, starts | stepped)
            for u, q in laws.items()
        }
        both = ufl.as_vector([*stepped.values(), *(starts.get(u, u) for u in laws)])
        self._evaluate = evaluator(both, face_rule(sampler.mesh, 1)[0], sampler.mesh)

    def solve(self) -> None:
        """Find the roots for the present state, from the values without the laws."""
        values = self._evaluate(self._faces)[:, 0, self._count :]
        for _ in range(MAX_ITERATIONS):
            self._hold(values)
            before, values = values, self._evaluate(self._faces)[:, 0, : self._count]
            if not (np.abs(values - before) > SETTLED * np.abs(values)).any():
                break
        self._hold(values)
        for holder in self.holders:
            holder.x.scatter_forward()

    def _hold(self, values: NDArray) -> None:
        assert self._faces.faces is not None
        for holder, column in zip(self.holders, values.T, strict=True):
            dofmap = holder.function_space.dofmap
            places = dofmap.bs * dofmap.list[self._faces.cells[:, 0], 0] + self._faces.faces[:, 0]
            holder.x.array[places] = column


def _condition(problem: DiscreteProblem, u: Expr) -> tuple[Expr, Expr, Expr]:
    """u_F under a species' own condition, 1 / (t + h), and t / (t + h)."""
    eq = problem.equation
    marks, u = tag_marks(problem.sampler, eq.ds.subdomain_data()), eq.on_face(u)
    pairs = {each.tag: pair for each in eq.conditions if (pair := each.at_face(u))}
    flux, h = (by_tag({tag: pair[k] for tag, pair in pairs.items()}, marks) for k in range(2))
    if eq.g is not None:
        flux -= ufl.dot(eq.A * eq.g, eq.n)
    t = eq.over_S(problem.scheme.wall(u, eq).half_cell)
    resistance = ufl.conditional(t > 0, 1 / (t + h), 0.0)
    return u - resistance * flux, resistance, 1 - resistance * h
