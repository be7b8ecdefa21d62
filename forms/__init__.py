"""Weak forms in UFL, one file per scheme."""

from cdmsgfem.forms import ccfv, cg, dg, supg

SCHEMES = {"dg": dg.SCHEME, "ccfv": ccfv.SCHEME, "cg": cg.SCHEME, "supg": supg.SCHEME}
