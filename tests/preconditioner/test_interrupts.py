"""Ctrl-C in a solve arrives as it is, and the next solve gives the answer."""

import itertools
import sys

import pytest
from model_problem import Model

import cdmsgfem as cd
from cdmsgfem.runtime.parallel import destroying


def interrupted_at(line, action):
    """Raise KeyboardInterrupt at that line of the package's. Returns how many lines ran."""
    lines = itertools.count(1)

    def trace(frame, event, argument):
        if not frame.f_globals.get("__name__", "").startswith("cdmsgfem."):
            return None
        if event == "line" and next(lines) == line:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(before)
    return next(lines) - 1


@pytest.mark.parametrize("petsc_options", [{}, {"ksp_type": "bcgs"}])
def test_a_solve_may_be_interrupted_anywhere(petsc_options):
    model, options = Model(8), cd.Options(method="schur", subdomains=2, drop_tolerance=1e-2)

    def changed_problem():
        model.c.value = 0.0
        problem = model.problem(options=options, petsc_options=petsc_options)
        problem.solve()
        model.c.value = 100.0
        return destroying(problem)

    with changed_problem() as problem:
        count = interrupted_at(0, problem.solve)
    for line in range(1, count - 10, count // 60):
        with changed_problem() as problem:
            with pytest.raises(KeyboardInterrupt):
                interrupted_at(line, problem.solve)
            assert model.error(problem.solve()) < 1e-6, line
