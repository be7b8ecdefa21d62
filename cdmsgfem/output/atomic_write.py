"""Write files aside and rename them, so that a failure leaves earlier files whole."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from cdmsgfem.errors import InputError
from cdmsgfem.runtime.parallel import together

PathName = str | os.PathLike[str]


def checked_path(path: PathName, suffixes: Collection[str]) -> Path:
    """The path, which must end in one of the suffixes."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not {path!r}.")
    target = Path(os.path.expanduser(path))
    if target.suffix.lower() not in suffixes:
        raise InputError(
            f"The output path '{path}' has no known format: end it in {', '.join(suffixes)}."
        )
    return target


def check_replaceable(path: Path, folder_marker: str | None = None) -> None:
    """Check on this rank, leaving no trace, that a file can take the place of ``path``.

    With ``folder_marker`` the result is a folder, known by a file of that name inside it.
    """
    with _as_input_error(path):
        if path.is_dir():
            ours = folder_marker and ((path / folder_marker).exists() or not any(path.iterdir()))
            if not ours:
                raise OSError("a folder of that name is in the way")
        if path.exists() and not os.access(path, os.W_OK):
            raise OSError("it is read-only")
        nearest = next(folder for folder in path.absolute().parents if os.path.lexists(folder))
        with tempfile.TemporaryDirectory(dir=nearest, prefix=".") as trial:
            (Path(trial) / _name_aside(path)).mkdir()


@contextmanager
def written_aside(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Where to write ``path`` and its companions, which move into place at the end. Collective."""
    # A fixed name lets the next save clear up after a killed one.
    folder = path.with_name(_name_aside(path))
    with together(comm), _as_input_error(path):
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
    try:
        with _as_input_error(path):
            yield folder / path.name
        comm.barrier()
        with together(comm), _as_input_error(path):
            if comm.rank == 0:
                for new in sorted(folder.iterdir(), key=lambda file: file.name == path.name):
                    _replace(new, path.with_name(new.name))
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
    comm.barrier()


def _name_aside(path: Path) -> str:
    return f".{path.name}.partial"


def _replace(new: Path, old: Path) -> None:
    if not (new.is_dir() and old.exists()):
        new.replace(old)
        return
    retired = new.with_name("retired")  # a folder cannot be renamed onto a full one
    try:
        old.replace(retired)
        new.replace(old)
    finally:
        if not old.exists():
            retired.replace(old)


@contextmanager
def _as_input_error(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        raise InputError(
            f"The output path '{path}' cannot be written: {cause}. Choose another path."
        ) from error
