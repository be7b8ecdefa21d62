"""Compile a file of kernels, once, with the C compiler that DOLFINx needs anyway."""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from cdmsgfem.runtime.publishing import publish, scratch_in

FOLDER = Path(__file__).parent
FLAGS = ("-std=gnu11", "-O3", "-shared", "-fPIC", "-ffp-contract=fast", "-Wall", "-Wextra")
# The first that the compiler accepts is used.
TARGETS: tuple[tuple[str, ...], ...] = (("-march=native",), ("-mcpu=native",), ())


def load(source: Path, definitions: Sequence[str]) -> ctypes.CDLL:
    """The compiled source, from the user's cache if it is there.

    ``CDMSGFEM_CFLAGS`` replaces the choice of target, and may add other flags.
    """
    own = os.environ.get("CDMSGFEM_CFLAGS")
    targets = TARGETS if own is None else (tuple(shlex.split(own)),)
    text = b"".join(path.read_bytes() for path in (source, *sorted(FOLDER.glob("*.h"))))
    build = f"{os.environ.get('CC')}{FLAGS}{targets}{definitions}{_processor()}"
    key = hashlib.sha256(text + build.encode()).hexdigest()[:20]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cdmsgfem"
    cached = folder / f"{source.stem}-{key}.so"
    arguments = [*definitions, str(source), "-o"]
    with suppress(OSError):
        if cached.exists():
            try:
                return ctypes.CDLL(str(cached))
            except OSError:  # damaged: make room for a new one
                cached.unlink(missing_ok=True)
        with scratch_in(folder) as scratch:
            scratch.mkdir(parents=True)
            _compile([*arguments, str(scratch / cached.name)], targets)
            publish(scratch / cached.name, folder)
        return ctypes.CDLL(str(cached))
    with tempfile.TemporaryDirectory() as elsewhere:  # the cache is read-only, or runs no code
        built = str(Path(elsewhere) / cached.name)
        _compile([*arguments, built], targets)
        return ctypes.CDLL(built)


def _compile(arguments: list[str], targets: Sequence[Sequence[str]]) -> None:
    named = (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc")
    commands = [words for name in named if (words := shlex.split(name or ""))]
    compiler = next((words for words in commands if shutil.which(words[0])), None)
    if compiler is None:
        raise RuntimeError("cdmsgfem needs a C compiler, as DOLFINx does: install gcc, or set CC.")
    for target in targets:
        command = [*compiler, *FLAGS, *target, *arguments]
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode == 0:
            return
    raise RuntimeError(f"{shlex.join(command)} failed:\n{result.stderr}")


@cache
def _processor() -> str:
    """Tells apart the machines of a cluster that share one cache."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.machine() + platform.processor()
