"""How a compiled file enters a cache that many processes share: whole, once, and with no lock."""

from __future__ import annotations

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SCRATCH_PREFIX = "building-"
ABANDONED_AFTER_SECONDS = 24 * 3600


@contextmanager
def scratch_in(cache: Path) -> Iterator[Path]:
    """The path of a private folder, yet to be made, which is removed at the end of the block."""
    scratch = cache / f"{SCRATCH_PREFIX}{uuid.uuid4().hex}"
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def publish(file: Path, cache: Path) -> None:
    """Give a finished file its name in the cache, unless another process has been faster.

    The first one stays, since a network file system would take it from under its readers.
    """
    with file.open("rb") as content:
        os.fsync(content.fileno())  # or a power cut could leave the name without the content
    target = cache / file.name
    try:
        os.link(file, target)  # unlike a rename, it fails if the name is taken
    except OSError:
        if not target.exists():  # a file system without hard links has nothing better
            file.replace(target)
    _remove_abandoned(cache)


def publish_folder(folder: Path, target: Path) -> None:
    """Rename a finished folder to its name in the cache, unless another process has been faster."""
    try:
        folder.rename(target)
    except OSError:
        if not target.exists():
            raise
    _remove_abandoned(target.parent)


def _remove_abandoned(cache: Path) -> None:
    for scratch in cache.glob(f"{SCRATCH_PREFIX}*"):
        with suppress(OSError):
            if time.time() - scratch.stat().st_mtime > ABANDONED_AFTER_SECONDS:
                shutil.rmtree(scratch)
