"""The two-level preconditioner. It sees a matrix, elements and Neumann matrices, and no PDE."""
