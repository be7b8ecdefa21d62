"""The checks that all readers share: of size, of text, and of numbers that point into arrays."""

from __future__ import annotations

import math
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from charset_normalizer import from_bytes
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from cdmsgfem.errors import InputError
from cdmsgfem.runtime.limits import MESH_BYTES_PER_CELL, require_memory

PERIODIC = (
    "The mesh has periodic boundaries, which are not joined: each side is a boundary of its own, "
    "and a wall unless it is given a condition. Model several periods, or a cell that is bounded "
    "by planes of symmetry."
)


def damaged(cause: str) -> InputError:
    return InputError(f"The file is truncated or damaged: {cause}. Save or copy the mesh again.")


@contextmanager
def refusing_damage() -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an InputError."""
    try:
        with np.errstate(all="ignore"):  # the checks that follow name what is not finite
            yield
    except (InputError, ImportError):
        raise
    except MemoryError:
        raise InputError("The file declares more data than fit in memory. Is it damaged?") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno:  # the system's own, such as a full disk
            raise
        cause = f"{type(error).__name__}, {str(error)[:200]}".rstrip(", .")
        raise InputError(
            f"The file cannot be parsed ({cause}). It is incomplete, or uses a feature that is not "
            "supported. Save it again, or in another format."
        ) from None


def require_memory_for(cells: float = 0, data_bytes: float = 0) -> None:
    """Refuse what a file declares before it is unpacked, since a small file can declare much."""
    require_memory(MPI.COMM_SELF, MESH_BYTES_PER_CELL * cells + data_bytes, "Reading it")


def text_of(data: bytes) -> str:
    """Bytes as text. A mesh has too few letters by which to tell more encodings apart."""
    encodings = ["utf_8", "utf_16", "cp1252", "latin_1"]
    text = str(from_bytes(data, cp_isolation=encodings, threshold=math.inf).best())
    return unicodedata.normalize("NFC", text)


def without_editor_marks(data: bytes) -> bytes:
    """A file that may hold binary data, with its keywords in ASCII and with line feeds.

    Every format begins with a keyword, so any other first byte is the mark of a text editor.
    """
    data = data if data[:1].isascii() else text_of(data).encode()
    if not data.strip():
        raise InputError("The file is empty. Save or copy the mesh again.")
    return data if b"\n" in data else data.replace(b"\r", b"\n")


def numbers_in(text: str | bytes, where: str) -> np.ndarray:
    """The numbers of a text, which blanks separate."""
    if not text.strip():
        return np.empty(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # older NumPy only warns of what it cannot parse
        try:
            return np.fromstring(text, sep=" ")
        except (ValueError, DeprecationWarning):
            comma = " (decimals need a point, not a comma)" if "," in str(text) else ""
            raise damaged(f"{where} holds text that is not a number{comma}") from None


def is_whole(values: np.ndarray) -> bool:
    """Whether all values are whole numbers, however they are stored."""
    if values.dtype.kind != "f":
        return True
    return bool(np.all((values == np.rint(values)) & (abs(values) < 2**53)))


def whole(values: np.ndarray, where: str) -> np.ndarray:
    """The values as integers."""
    if not is_whole(values):
        raise damaged(f"{where} has a fraction in place of a whole number")
    return values.astype(np.int64, copy=False)


def in_space(points: np.ndarray) -> np.ndarray:
    """The points with three coordinates in double precision."""
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise damaged("its points do not have 1, 2 or 3 coordinates each")
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])


def point_rows(nodes: np.ndarray, points: int) -> np.ndarray:
    """Nodes that are given as rows of so many points."""
    nodes = whole(nodes, "the list of cells")
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < points:
        raise InputError(
            "A cell uses a point that the file lacks. Number the points from 0, or in Medit and "
            "MED files from 1."
        )
    return nodes


def record_starts(following: np.ndarray) -> tuple[np.ndarray, int]:
    """Walk through records of varying length, given where one that starts at each place would end.

    Returns the starts, and the place at which the walk stopped: the end, the one after it if the
    last record overruns, or a place whose record has no length.
    """
    size = len(following)
    offsets = np.minimum(np.arange(size + 3), size)
    links = csr_array((np.ones(size), np.minimum(following, size + 1), offsets), (size + 2,) * 2)
    path = breadth_first_order(links, 0, return_predecessors=False)
    return path[:-1].astype(np.int64), int(path[-1])


class Numbering:
    """Finds the rows of nodes or elements from their numbers, which may have gaps and any order."""

    def __init__(self, numbers: np.ndarray, what: str, rows: np.ndarray | None = None) -> None:
        order = np.argsort(numbers)
        self.what, self._rows = what, order if rows is None else rows[order]
        self._sorted = np.append(numbers[order], np.iinfo(np.int64).max)
        if len(twice := self._sorted[1:][np.diff(self._sorted) == 0]):
            raise damaged(f"{what} {twice[0]} is defined twice")

    def __len__(self) -> int:
        return len(self._rows)

    def has(self, numbers: np.ndarray) -> np.ndarray:
        return self._sorted[self._places(numbers)] == numbers

    def rows(self, numbers: np.ndarray, user: str) -> np.ndarray:
        places = self._places(numbers)
        if len(missing := numbers[self._sorted[places] != numbers]):
            raise damaged(f"{user} uses {self.what} {missing[0]}, which is not defined")
        return self._rows[places]

    def rows_in(self, first: int, last: int, step: int) -> np.ndarray:
        """The rows of those numbers in a range that are defined."""
        if (last - first) // step < len(self):
            numbers = np.arange(first, last + 1, step)
            return self.rows(numbers[self.has(numbers)], "a range")
        known = self._sorted[:-1]
        return self._rows[(first <= known) & (known <= last) & ((known - first) % step == 0)]

    def _places(self, numbers: np.ndarray) -> np.ndarray:
        known = self._sorted[:-1]
        if len(known) and known[-1] - known[0] == len(known) - 1:  # no gaps, so no search
            return np.clip(numbers - known[0], 0, len(known) - 1)
        return np.searchsorted(known, numbers)
