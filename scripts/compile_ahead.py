"""Fill the cache with what most first runs need.

The solver's kernels depend only on the cell and the degree. Those of a form also depend on the
kinds of its data, so these are the gallery's and the README's.
"""

from mpi4py import MPI

import numpy as np

import cdmsgfem as cd
from cdmsgfem.driver.solver import usual_kernels
from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.runtime.compiler import side_by_side

BLOCKS = (1, 3, 4, 8)  # of continuous spaces, and of DG of degree 1 on each kind of cell


def solve_small_problems() -> None:
    problems = [cd.gallery.checkerboard(16), cd.gallery.pipes(0.9)]
    grids = [cd.meshes.rectangle(8, cell=cell) for cell in ("quadrilateral", "triangle")]
    for grid in (*grids, cd.meshes.box(4)):
        pde = cd.ConvectionDiffusion(
            grid,
            diffusion=lambda x: 1 + x[0],
            velocity=np.eye(grid.mesh.topology.dim)[0],
            dirichlet={"left": 1.0, "bottom": 0.0},
        )
        problems.append(pde)
        cd.solve(pde, scheme="supg")
    for pde in problems:
        cd.solve(pde)


def main() -> None:
    # Small problems in one process meet neither single precision, nor an interface, nor multigrid.
    builds = [kernels.build("aggregates")]
    builds += [each for block in BLOCKS for each in usual_kernels(block, single=True, ranks=2)]
    with side_by_side(MPI.COMM_WORLD, list({each.path: each for each in builds}.values())):
        pass
    solve_small_problems()


if __name__ == "__main__":
    main()
