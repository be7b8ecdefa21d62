"""From UFL to arrays and matrices, by FFCx's kernels. It knows no equation."""
