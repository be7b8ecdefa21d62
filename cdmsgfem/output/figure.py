"""Lay out planes and curves with Matplotlib, without pyplot and its list of open figures."""

from __future__ import annotations

import io
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

PANEL_INCHES = 4.6


@dataclass(frozen=True)
class Panel:
    """One sampled plane, and how to label it. ``shape`` is its height over its width."""

    image: np.ndarray
    extent: tuple[float, float, float, float]
    shape: float
    labels: tuple[str, str]
    caption: str


class InlineFigure(Figure):
    """A figure that a notebook shows once per cell, even if it is also the cell's value."""

    _shown_in: int | None = None

    def show_inline(self) -> None:
        """Display the figure, if this is a notebook."""
        shell = _shell()
        if hasattr(shell, "kernel") and self._shown_in != self._cell(shell):
            self._shown_in = self._cell(shell)
            picture = io.BytesIO()
            self.savefig(picture, format="png")
            display = sys.modules["IPython"].display
            display.display(display.Image(picture.getvalue()))

    def _ipython_display_(self) -> None:
        self.show_inline()

    @staticmethod
    def _cell(shell: Any) -> int:
        return shell.execution_count


def _shell() -> Any:
    return sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None


def grid_of_axes(count: int, shape: float) -> list[Axes]:
    """Axes for equal panels of this height over width, in a new figure that is about square."""
    shape = min(max(shape, 0.2), 1.5)
    columns = min(max(round((count * shape) ** 0.5 + 0.3), 1), count)
    rows, width = -(-count // columns), PANEL_INCHES * (1.5 if columns == 1 else 1.1)
    size = columns * width, rows * (0.75 * width * shape + 0.6)
    figure = InlineFigure(figsize=size, dpi=120, layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def new_axes(panels: Sequence[Panel]) -> list[Axes]:
    """Axes for the panels in a new figure: a row, or a column if they are wide."""
    shapes = np.array([panel.shape for panel in panels])
    if np.median(shapes) < 0.5:
        widths = np.minimum(1.6, 0.7 / shapes) * PANEL_INCHES
        heights = widths * shapes
        size = (widths.max() + 1.8, heights.sum() + 0.8 * len(panels) + 0.3)
        grid: dict[str, Any] = {"nrows": len(panels), "height_ratios": heights}
    else:
        height = PANEL_INCHES * min(1.0, shapes.max()) * (1.0 if len(panels) == 1 else 0.75)
        widths = np.minimum(height / shapes, 1.6 * PANEL_INCHES)
        size = (widths.sum() + 0.8 * len(panels) + 1.1, height + 1.0)
        grid = {"ncols": len(panels), "width_ratios": widths}
    figure = InlineFigure(figsize=size, dpi=120, layout="compressed")
    return list(figure.subplots(squeeze=False, **grid).ravel())


def draw_curve(
    curve: np.ndarray, ax: Axes | None, title: str | None, label: str, style: dict[str, Any]
) -> Figure:
    """Draw rows of (x, value). Of a colour scale's keywords, vmin and vmax limit the axis."""
    if ax is None:
        size = (1.4 * PANEL_INCHES, 0.85 * PANEL_INCHES)
        ax = InlineFigure(figsize=size, dpi=120, layout="constrained").subplots()
    line = {key: value for key, value in style.items() if key not in ("cmap", "vmin", "vmax")}
    ax.plot(*curve.T, **line)
    ax.set(xlabel="x", ylabel=label)
    if "vmin" in style or "vmax" in style:
        ax.set_ylim(style.get("vmin"), style.get("vmax"))
    if title:
        ax.set_title(title)
    figure: Any = ax.figure
    return figure.figure


def draw(
    panels: Sequence[Panel],
    axes: Sequence[Axes],
    title: str | None,
    label: str | None,
    style: dict[str, Any],
) -> Figure:
    """Draw the panels on one colour scale, with a colour bar unless ``label`` is None."""
    values = np.concatenate([panel.image[np.isfinite(panel.image)] for panel in panels])
    style = {"interpolation": "nearest"} | style
    if style.get("norm") == "log":
        values = values[values > 0]
    if isinstance(style.get("norm"), Normalize):
        style["norm"].autoscale_None(values)
    elif len(values):
        low, high = values.min(), values.max()
        if high - low <= 1e-12 * abs(high):  # show a constant, and not its rounding errors
            low, high = low - (0.1 * abs(low) or 1), high + (0.1 * abs(high) or 1)
        style = {"vmin": low, "vmax": high} | style
    pictures = []
    for panel, ax in zip(panels, axes, strict=True):
        left, right, bottom, top = panel.extent
        aspect = panel.shape * (right - left) / (top - bottom)
        placement: dict[str, Any] = {"origin": "lower", "extent": panel.extent, "aspect": aspect}
        pictures.append(ax.imshow(panel.image, **placement | style))
        heading = [title, panel.caption] if len(panels) == 1 else [panel.caption]
        ax.set(xlabel=panel.labels[0], ylabel=panel.labels[1])
        ax.set_title(", ".join(filter(None, heading)))
    figure: Any = axes[0].figure
    if title and len(panels) > 1:
        figure.suptitle(title)
    if label is not None:
        figure.colorbar(pictures[0], ax=axes[0] if len(axes) == 1 else axes, label=label)
    return figure.figure
