"""Block matrices, the C kernels and their bindings, and exact and threshold factors."""
