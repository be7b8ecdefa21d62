"""The least change of the flows in a network that balances each node."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from petsc4py import PETSc

from cdmsgfem.driver.solver import Solver
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.runtime.parallel import anywhere, destroying

# Added to the diagonal, as a share of it. It makes the Laplacian definite on each closed part of
# the network, and spreads whatever such a part cannot balance over its best conducting nodes.
SHIFT = 1e-13
BALANCED = 1e-13  # a node's imbalance over the sum of its flows
RTOL, ROUNDS = 1e-6, 3


def balancing_flows(
    comm: MPI.Comm,
    flows: NDArray,
    edges: NDArray,
    incidence: NDArray,
    conductances: NDArray,
    amounts: NDArray,
) -> NDArray:
    """The flows q + WGᵀx that have the net outflows Gq + GWGᵀx = ``amounts``. Collective.

    The solve is repeated on the imbalance of the new flows, so that nodes of a low conductance are
    balanced relative to their own flows too.

    Args:
        comm: The ranks that share the network.
        flows: q on the owned edges.
        edges: The global numbers of each owned node's edges, in a row. An edge of one node only
            leads out of the network.
        incidence: G, the outflow from the node for a unit of q on each of those edges.
        conductances: W on each of those edges.
        amounts: The wanted net outflow of each owned node.

    Raises:
        ConvergenceError: If the iteration fails.
    """
    with ExitStack() as cleanup:

        def kept(item: Any) -> Any:
            return cleanup.enter_context(destroying(item))

        def matrix(values: NDArray) -> PETSc.Mat:
            starts = edges.shape[1] * np.arange(len(edges) + 1)
            rows = sp.csr_array((values.ravel(), edges.ravel(), starts), (len(edges), count))
            rows = rows.sorted_indices()
            csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
            sizes = (len(edges), None), (len(flows), count)
            return kept(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))

        count = comm.allreduce(len(flows))
        G, absolute = matrix(incidence), matrix(np.abs(incidence))
        spread = kept(matrix(incidence * conductances).transpose(PETSc.Mat()))
        laplacian = kept(G.matMult(spread))
        (q, r), (magnitudes, x) = (map(kept, G.createVecs()) for _ in range(2))
        diagonal = (incidence**2 * conductances).sum(axis=1)
        x.array_w[:] = np.where(diagonal > 0, (1 + SHIFT) * diagonal, 1.0)
        laplacian.setDiagonal(x)

        solver = kept(Solver(laplacian, Context(), rtol=RTOL, prefix="cdmsgfem_network_"))
        q.array_w[:] = flows
        for _ in range(ROUNDS):
            magnitudes.array_w[:] = np.abs(q.array_r)
            absolute.mult(magnitudes, x)
            G.mult(q, r)
            r.array_w[:] = missing = amounts - r.array_r
            if not anywhere(comm, (np.abs(missing) > BALANCED * x.array_r).any()):
                break
            solver.solve(r, x)
            spread.multAdd(x, q, q)
        return q.array_r.copy()
