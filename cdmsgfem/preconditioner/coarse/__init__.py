"""The coarse space: energies, the eigenproblem, its two solvers, and the Galerkin product."""
