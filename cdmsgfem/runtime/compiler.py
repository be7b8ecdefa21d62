"""C libraries, compiled once for this processor with the compiler that DOLFINx needs anyway."""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

from cdmsgfem.runtime.publishing import publish, scratch_in

# The first that the compiler accepts is used.
TARGETS: tuple[tuple[str, ...], ...] = (("-march=native",), ("-mcpu=native",), ())
# Older compilers take an undeclared function to return an int, and so compute nonsense.
STRICT = "-Werror=implicit-function-declaration"


class Build:
    """A library at its ``path`` in a cache, which unlike machines may share.

    The ``source`` is a file, or a function that returns C. The ``key`` tells its versions apart.
    ``CDMSGFEM_CFLAGS`` replaces the choice of target, and may add other flags.
    """

    def __init__(
        self,
        name: str,
        key: bytes,
        source: Path | Callable[[], str],
        flags: Sequence[str],
        folder: Path | None = None,
    ) -> None:
        own = os.environ.get("CDMSGFEM_CFLAGS")
        self._targets = TARGETS if own is None else (tuple(shlex.split(own)),)
        self._source = source if isinstance(source, Path) else cache(source)
        self._flags = ("-shared", "-fPIC", *flags)
        settings = f"{os.environ.get('CC')}{self._flags}{self._targets}{_processor()}"
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        digest = hashlib.sha256(key + settings.encode()).hexdigest()[:20]
        self.path = (folder or home / "cdmsgfem") / f"{name}-{digest}.so"

    def load(self) -> ctypes.CDLL:
        """The library, from the cache if it is there."""
        with suppress(OSError):
            if self.path.exists():
                try:
                    return ctypes.CDLL(str(self.path))
                except OSError:  # damaged: make room for a new one
                    self.path.unlink(missing_ok=True)
            _announce()
            self.publish()
            return ctypes.CDLL(str(self.path))
        with tempfile.TemporaryDirectory() as elsewhere:  # the cache is read-only, or runs no code
            return ctypes.CDLL(str(self._compile(Path(elsewhere))))

    def generate(self) -> None:
        """Do the part of the work that needs Python."""
        if not isinstance(self._source, Path):
            self._source()

    def publish(self) -> None:
        """Compile into the cache."""
        with scratch_in(self.path.parent) as scratch:
            scratch.mkdir(parents=True)
            publish(self._compile(scratch), self.path.parent)

    def _compile(self, folder: Path) -> Path:
        source, library = self._source, folder / self.path.name
        if not isinstance(source, Path):
            library.with_suffix(".c").write_text(source(), "utf-8")
            source = library.with_suffix(".c")
        for target in self._targets:
            command = [
                *_compiler(),
                STRICT,
                *self._flags,
                *target,
                str(source),
                "-o",
                str(library),
                "-lm",
            ]
            result = subprocess.run(command, capture_output=True, text=True)
            if result.returncode == 0:
                return library
        raise RuntimeError(f"{shlex.join(command)} failed:\n{result.stderr}")


@contextmanager
def side_by_side(comm: MPI.Comm, builds: Sequence[Build]) -> Iterator[None]:
    """Compile what the cache lacks while a block runs, shared among the ranks. Collective.

    A failure here is left for ``load`` to meet again, and to report.
    """
    if not all(os.path.exists(build.path) for build in builds):
        _announce()
    pool = ThreadPoolExecutor(max(os.cpu_count() or 1, 2))
    try:
        for build in builds[comm.rank :: comm.size]:
            if not os.path.exists(build.path):
                with suppress(Exception):
                    build.generate()
                    pool.submit(build.publish)
        yield
        pool.shutdown()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    comm.barrier()


def _compiler() -> list[str]:
    named = (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc")
    for words in (shlex.split(name or "") for name in named):
        if words and shutil.which(words[0]):
            return words
    raise RuntimeError("cdmsgfem needs a C compiler, as DOLFINx does: install gcc, or set CC.")


@cache
def _announce() -> None:
    if MPI.COMM_WORLD.rank == 0 and os.environ.get("CDMSGFEM_PROGRESS") != "0":
        print("cdmsgfem: compiling kernels, which later runs reuse", file=sys.stderr, flush=True)


@cache
def _processor() -> str:
    """Tells apart the machines of a cluster that share one cache."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.machine() + platform.processor()
