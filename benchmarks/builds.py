"""Each C kernel, built for each target with each compiler, over its native build by the first.

python benchmarks/builds.py [--compilers gcc clang] [--block-sizes 1 3 4 8]
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import timeit

import numpy as np
import scipy.sparse as sp

from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.coarse.energy import laplacian
from cdmsgfem.preconditioner.decomposition.subdomains import ball_sizes
from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.sparse.block_lu import BlockLU, Dropping
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix
from cdmsgfem.preconditioner.sparse.ordering import order_nodes
from cdmsgfem.preconditioner.sparse.rows import BlockRows

TARGETS = {"native": "-march=native", "AVX2": "-march=x86-64-v3", "x86-64": "-march=x86-64"}
UNKNOWNS = 40_000  # those of a large subdomain


def milliseconds(size):
    """The least of five times for each kernel, on a square grid of nodes."""
    n = round((UNKNOWNS / size) ** 0.5)
    line = sp.diags_array([-1.3, 2.3, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    matrix = BlockMatrix.of(sp.csr_array(sp.kron(sp.kronsum(line, line), np.eye(size) + 0.1)), size)
    nodes, tile = np.arange(n * n), max(tuning.TILE_UNKNOWNS // size, 1)
    ordering, stored = order_nodes(matrix, [nodes], "dissection", tile), matrix.to_petsc()
    one, eight = np.ones(n * n * size), np.ones((n * n * size, kernels.LANES))
    x, X, labels = one.copy(), eight.copy(), np.empty(n * n, dtype=np.int32)
    graphs, single = kernels.library("graphs"), BlockLU(matrix, ordering, Dropping(1e-6, True))
    actions = {
        "factorise": lambda: BlockLU(matrix, ordering, Dropping(1e-6, True)),
        "factorise exactly": lambda: BlockLU(matrix, ordering, Dropping()),
        "solve": lambda: single.solve(one, x),
        "solve, transposed": lambda: single.solve(one, x, True),
        "solve 8": lambda: single.solve(eight, X),
        "solve 8, transposed": lambda: single.solve(eight, X, True),
        "multiply": lambda: matrix.times(one),
        "multiply 8": lambda: matrix.times(eight),
        "Laplacian": lambda: laplacian(matrix, one),
        "read": lambda: BlockRows.of(stored, size),
    }
    if size == 1:  # these see only the pattern
        actions |= {
            "dissect": lambda: order_nodes(matrix, [nodes], "dissection", tile),
            "Cuthill-McKee": lambda: order_nodes(matrix, [nodes], "rcm", tile),
            "submatrix": lambda: matrix.principal(nodes),
            "grow": lambda: ball_sizes(matrix, nodes[:1], n),
            "pieces": lambda: graphs.connected_pieces(matrix.structure, 1, n * n, labels),
        }
    times = {name: 1e3 * min(timeit.repeat(f, number=1, repeat=5)) for name, f in actions.items()}
    stored.destroy()
    return {f"{name} | {size}": value for name, value in times.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--compilers", nargs="+", default=["gcc", "clang"])
    parser.add_argument("--block-sizes", nargs="+", type=int, default=[1, 3, 4, 8])
    parser.add_argument("--json", action="store_true", help="time the present build alone")
    arguments = parser.parse_args()
    if arguments.json:
        print(json.dumps({k: v for b in arguments.block_sizes for k, v in milliseconds(b).items()}))
        return
    builds = {}
    for compiler in arguments.compilers:
        if not shutil.which(compiler):
            parser.error(f"{compiler} is not installed: name the others with --compilers")
        for target, flag in TARGETS.items():
            command = [sys.executable, __file__, "--json", "--block-sizes", *arguments.block_sizes]
            settings = os.environ | {"CC": compiler, "CDMSGFEM_CFLAGS": f"{flag} -Werror"}
            output = subprocess.check_output(list(map(str, command)), env=settings)
            builds[f"{os.path.basename(compiler)}, {target}"] = json.loads(output)
    (name, first), *others = builds.items()
    print(f"| Kernel | Block | {name} (ms) | {' | '.join(label for label, _ in others)} |")
    print("|---" * (2 + len(builds)) + "|")
    for kernel, value in first.items():
        ratios = " | ".join(f"{times[kernel] / value:.1f}" for _, times in others)
        print(f"| {kernel} | {value:.2f} | {ratios} |")


if __name__ == "__main__":
    main()
