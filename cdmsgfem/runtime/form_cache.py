"""DOLFINx's forms, compiled through a cache that has no lock for a dead process to leave behind.

FFCx claims a form by creating its C file, and every other process waits until it is compiled. A
killed compilation thus stops all later runs. Here each form has a cache folder of its own, which
is filled under a private name and renamed when it is complete.
"""

from __future__ import annotations

import atexit
import shutil
import sysconfig
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit

from cdmsgfem.runtime.math_functions import require_supported
from cdmsgfem.runtime.parallel import together
from cdmsgfem.runtime.publishing import publish_folder, scratch_in

# Apart from FFCx's own entries, which other programs may be writing in place.
FOLDER = "cdmsgfem"


def dolfinx_form(
    form: ufl.BaseForm,
    form_compiler_options: dict | None = None,
    jit_options: dict | None = None,
    entity_maps: Any = None,
) -> fem.Form:
    """``dolfinx.fem.form``, through this cache. Collective."""
    if not isinstance(form, ufl.Form):  # a zero form has no code
        return fem.form(form)
    comm = form.integrals()[0].ufl_domain().ufl_cargo().comm
    options = precompiled(comm, form, form_compiler_options, jit_options)
    return fem.form(form, **options, jit_comm=MPI.COMM_SELF, entity_maps=entity_maps)


def precompiled(
    comm: MPI.Comm, form: ufl.Form, form_compiler_options: dict | None, jit_options: dict | None
) -> dict[str, dict]:
    """Compile a form, and return the options with which DOLFINx finds it. Collective."""
    options = ffcx.get_options({**(form_compiler_options or {}), "scalar_type": np.float64})
    settings = jit.get_options(jit_options)
    for my_turn in comm.rank == 0, comm.rank > 0:  # the others then find it in a shared cache
        with together(comm):
            if my_turn:
                folder = _entry(form, options, settings)
    return {"form_compiler_options": options, "jit_options": settings | {"cache_dir": folder}}


def _entry(form: ufl.Form, options: dict, settings: dict) -> Path:
    """A folder in which FFCx has finished the form. Its name depends on all that FFCx's does."""
    require_supported(form)
    flags = [settings[name] for name in ("cffi_extra_compile_args", "cffi_debug")]
    tag = f"{sorted(options.items())}{flags}{sysconfig.get_config_vars('CFLAGS', 'SOABI')}"
    name = f"dolfinx-{ffcx.naming.compute_signature([form], tag)}"

    def compile_in(folder: Path) -> None:
        jit.ffcx_jit(MPI.COMM_SELF, form, options, settings | {"cache_dir": folder, "timeout": 1})

    def filled(entry: Path) -> Path:
        if entry.exists():
            with suppress(ImportError, OSError):
                compile_in(entry)  # which only loads it
                return entry
            shutil.rmtree(entry)  # it is damaged
        with scratch_in(entry.parent) as scratch:
            compile_in(scratch)
            publish_folder(scratch, entry)
        return entry

    with suppress(ImportError, OSError):
        return filled(settings["cache_dir"].absolute() / FOLDER / name)
    return filled(Path(_temporary_cache().name, name))  # the cache is read-only, or runs no code


@cache
def _temporary_cache() -> tempfile.TemporaryDirectory:
    """A folder that lasts until the process ends."""
    folder = tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)
    return folder
