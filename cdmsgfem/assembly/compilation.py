"""FFCx's C for forms and expressions, compiled as plain libraries.

DOLFINx builds a Python extension for each, one after the other and on the first rank only.
"""

from __future__ import annotations

import ctypes
from functools import cache
from pathlib import Path
from typing import TypeAlias

from mpi4py import MPI

import ffcx.codegeneration
import ffcx.naming
import numpy as np
import ufl
from dolfinx import jit
from numpy.typing import NDArray
from ufl.core.expr import Expr

from cdmsgfem.runtime.bindings import Bindings
from cdmsgfem.runtime.compiler import Build, side_by_side
from cdmsgfem.runtime.form_cache import FOLDER
from cdmsgfem.runtime.math_functions import require_supported
from cdmsgfem.runtime.parallel import together

Compilable: TypeAlias = ufl.Form | tuple[Expr, NDArray]

LOOPS = Path(__file__).with_name("loops.c")
# Strict C17 hides the Bessel functions jn and yn of <math.h>.
LANGUAGE = ("-std=c17", "-D_DEFAULT_SOURCE")
# Not -ffast-math, which hides NaN, and whose library turns off subnormal numbers in the process.
FLAGS = ("-O2", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast")
# The sums of a form may be reordered, which lets them vectorise. Expressions stay as written.
REORDERING = ("-fassociative-math", "-fno-signed-zeros")

_loaded: dict[Path, ctypes.CDLL] = {}


def compiled(comm: MPI.Comm, *items: Compilable) -> tuple[Bindings, list[int]]:
    """The C loops, and the address of each item's UFCx structure. Collective."""
    include = f"-I{ffcx.codegeneration.get_include_path()}"
    key = LOOPS.read_bytes() + ffcx.codegeneration.get_signature().encode()
    builds = [Build("loops", key, LOOPS, (*LANGUAGE, "-O2", include))]
    builds += [_build(item, include) for item in items]
    new = [each for each in builds if each.path not in _loaded]
    with side_by_side(comm, new):
        pass
    with together(comm):
        _loaded.update({each.path: each.load() for each in new})
    loops, *libraries = (_loaded[each.path] for each in builds)
    return _bound(loops), [ctypes.c_int64.in_dll(each, "compiled").value for each in libraries]


@cache
def _bound(loops: ctypes.CDLL) -> Bindings:
    return Bindings(loops, LOOPS.read_text("utf-8"))


def _build(item: Compilable, include: str) -> Build:
    options, settings = ffcx.get_options({"scalar_type": np.float64}), jit.get_options()
    flags, is_form = settings["cffi_extra_compile_args"], isinstance(item, ufl.Form)
    if flags == jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"][0]:
        flags = FLAGS + REORDERING * is_form  # but a user's own choice for DOLFINx stays
    # FFCx's own signature has the points only as NumPy prints them.
    tag = f"{sorted(options.items())}{'' if is_form else item[1].tolist()}"

    def source() -> str:
        from ffcx.compiler import compile_ufl_objects

        require_supported(item if is_form else item[0])
        code = compile_ufl_objects([item], namespace="", options=options)[0][1]
        name = ffcx.naming.form_name(item, 0, "") if is_form else None
        return f"{code}\nconst void *compiled = &{name or ffcx.naming.expression_name(item, '')};\n"

    key, folder = ffcx.naming.compute_signature([item], tag), settings["cache_dir"] / FOLDER
    name = "form" if is_form else "expression"
    return Build(name, key.encode(), source, (*LANGUAGE, *flags, include), folder.absolute())
