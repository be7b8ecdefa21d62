"""Weak forms in UFL, one file per scheme."""
