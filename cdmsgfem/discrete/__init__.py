"""A problem under a scheme, as a storage m and a residual F."""
