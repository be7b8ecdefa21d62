"""The terms of one species whose coefficients depend on the state, and their exact derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives

from cdmsgfem.assembly.integrals import Integrals, integrals
from cdmsgfem.assembly.matrices import Matrix, Pattern
from cdmsgfem.assembly.vectors import owned_part
from cdmsgfem.discrete.problem import DiscreteProblem
from cdmsgfem.forms.boundary import AddedFlux


class NonlinearTerms:
    """Those of the species i, at the present ``state``. ``forms`` has the compiled derivatives.

    ``cleanup`` gets the PETSc objects. All is collective.
    """

    def __init__(
        self, problem: DiscreteProblem, i: int, state: Sequence[fem.Function], cleanup: ExitStack
    ) -> None:
        self._cleanup, self._own, (a, L) = cleanup, i, problem.nonlinear_forms
        self._weights = fem.Constant(problem.mesh, np.ones(2))
        # The unknown shares the state's values, but is a symbol apart, so that the derivative by
        # the coefficients can be told from the frozen form.
        u, trial = fem.Function(problem.V, state[i].x), ufl.TrialFunction(problem.V)
        F = -L if a.empty() else ufl.replace(a, {a.arguments()[1]: u}) - L
        added = {each.tag for each in problem.equation.conditions if isinstance(each, AddedFlux)}
        weighted = ufl.Form(
            [
                x.reconstruct(self._weights[int(x.subdomain_id() in added)] * x.integrand())
                for x in F.integrals()
            ]
        )
        derivatives = {
            j: ufl.derivative(weighted, each, trial)
            for j, each in enumerate(state)
            if each in F.coefficients()
        }
        if not a.empty():
            derivatives[i] = a + derivatives.get(i, 0)
        self._residual, *compiled = integrals(problem.mesh, F, *derivatives.values())
        self.forms = dict(zip(derivatives, compiled, strict=True))
        self._matrices: dict[int, Matrix] = {}
        walls = ufl.Form([x for x in F.integrals() if x.subdomain_id() in added])
        self._walls, self._state, self._mesh = walls, state[i], problem.mesh

    def wall_slopes(self) -> NDArray | None:
        """∫ v ∂q/∂u for the walls' laws q by their own species u, if any has that slope."""
        return None if self._wall_slopes is None else owned_part(self._wall_slopes.vector())

    def residual(self) -> NDArray:
        """Their vector, on the owned unknowns."""
        return owned_part(self._residual.vector())

    def derivatives(self, pattern: Pattern, is_exact: bool = True) -> dict[int, Matrix]:
        """The matrix of the derivative by each species on which they depend.

        Unless it ``is_exact``, it is Picard's, in which only the walls' own laws have a slope.
        """
        self._weights.value[:] = is_exact, 1
        return {j: self._assembled(j, form, pattern) for j, form in self.forms.items()}

    def frozen(self, pattern: Pattern) -> Matrix | None:
        """Their part of K with all coefficients frozen, if they have one."""
        self._weights.value[:] = 0
        form = self.forms.get(self._own)
        return None if form is None else self._assembled(self._own, form, pattern)

    @cached_property
    def _wall_slopes(self) -> Integrals | None:
        if self._state not in self._walls.coefficients():
            return None
        ones = fem.Function(self._state.function_space)
        ones.x.array[:] = 1
        form = expand_derivatives(ufl.derivative(self._walls, self._state, ones))
        return None if form.empty() else integrals(self._mesh, form)[0]

    def _assembled(self, key: int, form: Integrals, pattern: Pattern) -> Matrix:
        if key not in self._matrices:
            self._matrices[key] = Matrix(pattern)
            self._cleanup.callback(self._matrices[key].petsc.destroy)
        self._matrices[key].assemble(form)
        return self._matrices[key]
