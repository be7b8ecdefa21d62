"""Steady states and time steps of a storage m and a residual F. They know no scheme."""
