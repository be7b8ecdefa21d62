"""Fill the cache with what most first runs need, by solving small problems.

The solver's kernels depend only on the cell and the degree. Those of a form also depend on the
kinds of its data, so these are the gallery's and the README's.
"""

import numpy as np

import cdmsgfem as cd


def main() -> None:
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


if __name__ == "__main__":
    main()
