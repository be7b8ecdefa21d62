"""The functions of UFL that FFCx cannot turn into C, or turns into other functions."""

from __future__ import annotations

import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import BesselFunction, BesselJ, BesselY, IntValue, Zero
from ufl.core.expr import Expr

from cdmsgfem.errors import InputError


def require_supported(item: ufl.Form | Expr) -> None:
    """Refuse the Bessel functions that C lacks. It would round a fractional order in silence."""
    for function in extract_type(item, BesselFunction):
        order = function.ufl_operands[0]
        if not (isinstance(function, BesselJ | BesselY) and isinstance(order, IntValue | Zero)):
            raise InputError(
                f"FFCx cannot compile {type(function).__name__} of order {order}: it has only "
                "bessel_J and bessel_Y, of whole orders. Compute the values by scipy.special, in "
                "a function of x."
            )
