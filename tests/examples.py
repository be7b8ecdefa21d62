"""Property-based tests that run on several ranks."""

from mpi4py import MPI

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st


def given_on_all_ranks(count, **strategies):
    """Hypothesis's ``given``, with the first rank's examples on every rank.

    A seed is not enough: Hypothesis also draws on the constants of the imported modules, which
    differ between the ranks.
    """
    if MPI.COMM_WORLD.size == 1:
        return lambda test: settings(max_examples=count)(given(**strategies)(test))
    examples = []

    @settings(max_examples=count)
    @given(st.tuples(*strategies.values()))
    def draw(example):
        examples.append(example)

    draw()
    return pytest.mark.parametrize(list(strategies), MPI.COMM_WORLD.bcast(examples))
