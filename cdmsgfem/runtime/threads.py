"""One thread per rank: our dense blocks are small, and MPI has taken the cores already."""

from __future__ import annotations

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager:
    """Limit BLAS and OpenMP, which MUMPS may use, to one thread for the length of a block."""
    return _controller().limit(limits=1)
