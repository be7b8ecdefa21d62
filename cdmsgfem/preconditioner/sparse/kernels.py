"""Compile kernels.c for a block size, once, with the C compiler that DOLFINx needs anyway."""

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
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np

SOURCE = Path(__file__).with_name("kernels.c")
FLAGS = ["-O3", "-shared", "-fPIC", "-ffp-contract=fast", "-w"]
TUNINGS: tuple[list[str], ...] = (["-march=native"], [])
LANES = 8


def call(block_size: int, single: bool, name: str, *arguments: np.ndarray | int | None) -> int:
    """Call a kernel. Arrays must be contiguous; a structure is passed as ``struct`` makes it."""
    return _kernel(block_size, single, name, len(arguments))(*map(_word, arguments))


@contextmanager
def without_subnormals() -> Iterator[None]:
    """Round subnormal numbers to zero, which makes MUMPS several times faster under convection."""
    modes = call(1, False, "flush_subnormals")
    try:
        yield
    finally:
        call(1, False, "restore_subnormals", modes)


def padded(block_size: int) -> int:
    """The length of the vector that holds a block's column."""
    return 1 << (block_size - 1).bit_length()


def struct(*members: np.ndarray | int | None) -> np.ndarray:
    """A C structure of 64-bit integers and pointers. The caller keeps the arrays alive."""
    return np.array([_word(member) for member in members], dtype=np.int64)


def _word(value: np.ndarray | int | None) -> int:
    if not isinstance(value, np.ndarray):
        return int(value or 0)
    assert value.flags.c_contiguous
    if value.size and value.flags.writeable:  # three times as fast as the usual way
        return ctypes.addressof(ctypes.c_char.from_buffer(value))
    return value.ctypes.data


@cache
def _kernel(block_size: int, single: bool, name: str, arguments: int) -> Callable[..., int]:
    kernel = getattr(_library(block_size, single), name)
    kernel.argtypes = [ctypes.c_void_p] * arguments
    return kernel


@cache
def _library(block_size: int, single: bool) -> ctypes.CDLL:
    flags = [
        *FLAGS,
        f"-DB={block_size}",
        f"-DPADDED={padded(block_size)}",
        f"-DSTORE={'float' if single else 'double'}",
    ]
    key = hashlib.sha256(SOURCE.read_bytes() + f"{flags}{_processor()}".encode()).hexdigest()[:20]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cdmsgfem"
    cached = folder / f"kernels-{key}.so"
    with suppress(OSError):
        return ctypes.CDLL(str(cached))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=folder)
    except OSError:  # a read-only home
        scratch = tempfile.TemporaryDirectory()
    with scratch:
        built = Path(scratch.name) / cached.name
        _compile(flags, built)
        library = ctypes.CDLL(str(built))
        with suppress(OSError):
            built.replace(cached)  # atomic, so ranks may race
    return library


def _compile(flags: list[str], target: Path) -> None:
    named = (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc")
    commands = [words for name in named if (words := shlex.split(name or ""))]
    compiler = next((words for words in commands if shutil.which(words[0])), None)
    if compiler is None:
        raise RuntimeError("cdmsgfem needs a C compiler, as DOLFINx does: install gcc, or set CC.")
    for tuning in TUNINGS:
        command = [*compiler, *flags, *tuning, str(SOURCE), "-o", str(target)]
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode == 0:
            return
    raise RuntimeError(f"{shlex.join(command)} failed:\n{result.stderr}")


def _processor() -> str:
    """Tells apart the machines of a cluster that share one cache."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.machine() + platform.processor()
