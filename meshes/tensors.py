"""Which entry of a tensor each component of an array is."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

Layout = tuple[str, ...]
FULL: Layout = ("xx", "xy", "xz", "yx", "yy", "yz", "zx", "zy", "zz")
VTK: Layout = ("xx", "yy", "zz", "xy", "yz", "xz")
XDMF: Layout = ("xx", "xy", "xz", "yy", "yz", "zz")
OPENGEOSYS: Layout = ("xx", "yy", "zz", "xy")
BY_ROWS: Layout = ("xx", "xy", "yx", "yy")
AXES = str.maketrans("123", "xyz")
SAMPLE = 10_000  # rows, by which to judge a layout
ROUNDED = 1e-5  # a text file may have six digits


def numbered(components: int) -> tuple[str, ...]:
    """Names for the components of a vector that is no tensor."""
    return tuple(f"v{i}" for i in range(components))


def entries(names: Sequence[str]) -> Layout:
    """The entries that names such as XY, S12 or SIXY stand for, or () unless they make a tensor."""
    found = [re.search(r"(?:[xyz]{2}|(?<!\d)[123]{2})$", name.strip().lower()) for name in names]
    layout = tuple(match[0].translate(AXES) for match in found if match)
    return layout if len(set(layout)) == len(names) and {"xx", "yy"} <= set(layout) else ()


def full(values: np.ndarray, layout: Layout) -> np.ndarray:
    """3 × 3 matrices. An entry that is not given mirrors the one across the diagonal, or is 0."""
    columns = {entry[::-1]: i for i, entry in enumerate(layout)}
    columns |= {entry: i for i, entry in enumerate(layout)}
    padded = np.pad(values, [(0, 0), (0, 1)])
    return padded[:, [columns.get(entry, -1) for entry in FULL]].reshape(-1, 3, 3)


def layout_of(name: str, values: np.ndarray, declared: Layout, notes: list[str]) -> Layout:
    """The layout of four or six components, for each of which programs have two.

    Conductivities are symmetric and semi-definite, and hardly ever so in the wrong layout.
    """
    rows = values[np.isfinite(values).all(axis=1) & values.any(axis=1)]
    rows = rows[:: 1 + len(rows) // SAMPLE]
    if declared in (VTK, XDMF):
        rival = XDMF if declared == VTK else VTK
        if _is_conductivity(rows, rival) and not _is_conductivity(rows, declared):
            notes.append(_doubt(name, declared, rival))
        return declared
    if declared not in ((), OPENGEOSYS):
        return declared
    by_rows, symmetric = _is_conductivity(rows, BY_ROWS), _is_conductivity(rows, OPENGEOSYS)
    layout, rival = BY_ROWS, OPENGEOSYS
    if not by_rows and (declared or symmetric):
        layout, rival = rival, layout
    certain = not symmetric if by_rows else bool(declared)
    if not certain and np.any((full(rows, layout) != full(rows, rival))[:, :2, :2]):
        notes.append(_doubt(name, layout, rival))
    return layout


def _is_conductivity(rows: np.ndarray, layout: Layout) -> bool:
    A = full(rows / abs(rows).max(axis=1, keepdims=True), layout)
    symmetric = np.all(abs(A - A.swapaxes(1, 2)) <= ROUNDED)
    return bool(symmetric and np.all(np.linalg.eigvalsh(A) >= -ROUNDED))


def _doubt(name: str, layout: Layout, rival: Layout) -> str:
    return (
        f"The components of {name!r} were read as the tensor ({', '.join(layout)}), but may be "
        f"({', '.join(rival)}). To leave no doubt, store all 9."
    )
