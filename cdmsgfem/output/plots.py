"""Pictures of functions: a 1D field as a curve, a 2D field whole, and a 3D field on slices."""

from __future__ import annotations

from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cdmsgfem.errors import InputError
from cdmsgfem.options import checked_count
from cdmsgfem.output.atomic_write import PathName, check_replaceable, checked_path, written_aside
from cdmsgfem.output.curve import sample_curve
from cdmsgfem.output.nodal import check_function
from cdmsgfem.output.raster import Plane, PlaneSampler
from cdmsgfem.runtime.parallel import together

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cdmsgfem.output.figure import Panel

PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
COORDINATES = ("x", "y", "z")
TRIAL_FRACTIONS = (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8, 0.1, 0.9)


def plot(
    function: fem.Function,
    path: PathName | None = None,
    *,
    title: str | None = None,
    ax: Any = None,
    slices: Mapping[str, Any] | None = None,
    colorbar: bool = True,
    resolution: int | None = None,
    **style: Any,
) -> Figure | None:
    """Draw a function, or of a vector the magnitude; in 3D on slices. Collective.

    Args:
        function: A DOLFINx Function.
        path: A file for the picture, such as a .png or a .pdf.
        title: The figure's.
        ax: One Axes, or one for each slice. It matters on the first rank only.
        slices: The planes in 3D, such as ``{"z": 0.5, "x": [0, 1]}``. By default there is one
            across each axis, where the function varies; with ``ax``, only the most telling of them.
        colorbar: Whether to draw one.
        resolution: The samples along the longer side.
        **style: For Matplotlib's ``imshow``, such as ``cmap`` and ``vmin``; in 1D for its ``plot``.

    Returns:
        The figure on the first rank, and None on the others.

    Raises:
        InputError: If the path cannot be written, or Matplotlib is missing.
    """
    check_function(function)
    comm = function.function_space.mesh.comm
    target = check_plottable(path, comm)
    axes = [] if ax is None else list(np.ravel(ax))
    given = comm.bcast(len(axes))
    dim = function.function_space.mesh.topology.dim
    if slices is not None and dim < 3:
        raise InputError(f"slices has no meaning on a {dim}D mesh: leave it out.")
    if resolution is not None:
        resolution = checked_count("resolution", resolution, 1)
    if dim == 1:
        _check_axes(given, 1)
        curve = sample_curve(function, resolution or 1000)
    else:
        sampler = PlaneSampler(function)
        images = _images(sampler, slices, given, resolution)

    result = None
    with together(comm):
        if comm.rank == 0:
            from cdmsgfem.output import figure

            name = f"|{function.name}|" if function.ufl_shape else function.name
            label = "" if function.name == "f" else name  # "f" is unnamed
            if dim == 1:
                result = figure.draw_curve(curve, axes[0] if axes else None, title, label, style)
            else:
                panels = [_panel(sampler, *pair) for pair in images]
                axes = axes or figure.new_axes(panels)
                result = figure.draw(panels, axes, title, label if colorbar else None, style)
            if target is not None:
                with written_aside(target, MPI.COMM_SELF) as aside:
                    result.savefig(aside, bbox_inches="tight")
            if not given and isinstance(result, figure.InlineFigure):
                result.show_inline()
    return result


def plot_each(
    functions: list[fem.Function],
    path: PathName | None = None,
    *,
    title: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Figure | None:
    """Draw several functions on one mesh, each in one panel. Collective."""
    mesh = functions[0].function_space.mesh
    result: Any = None
    comm, target = mesh.comm, check_plottable(path, mesh.comm)
    axes = [] if ax is None else list(np.ravel(ax))
    _check_axes(given := comm.bcast(len(axes)), len(functions))
    sides = np.max(comm.allgather(mesh.geometry.x.max(axis=0, initial=-np.inf)), axis=0)
    sides -= np.min(comm.allgather(mesh.geometry.x.min(axis=0, initial=np.inf)), axis=0)
    with together(comm):
        if comm.rank == 0:
            from cdmsgfem.output import figure

            shape = sides[1] / sides[0] if mesh.topology.dim > 1 else 0.35
            axes = axes or figure.grid_of_axes(len(functions), shape)
            result = axes[0].figure
    for k, function in enumerate(functions):
        plot(function, ax=axes[k] if comm.rank == 0 else None, **style)
    with together(comm):
        if result is not None:
            if title:
                result.suptitle(title)
            if target is not None:
                with written_aside(target, MPI.COMM_SELF) as aside:
                    result.savefig(aside, bbox_inches="tight")
            if not given:
                result.show_inline()
    return result


def check_plottable(path: PathName | None, comm: MPI.Comm) -> Path | None:
    """Raise InputError on all ranks unless ``plot`` can draw, and write there. Collective."""
    with together(comm):
        if comm.rank == 0 and find_spec("matplotlib") is None:
            raise InputError("Plotting needs Matplotlib: run pip install matplotlib.")
        target = None if path is None else checked_path(path, PICTURE_SUFFIXES)
        if target is not None and comm.rank == 0:
            check_replaceable(target)
    return target


def _check_axes(given: int, pictures: int) -> None:
    if given and given != pictures:
        raise InputError(f"ax has {given} Axes for {pictures} pictures: give one for each.")


def _images(
    sampler: PlaneSampler, slices: Mapping[str, Any] | None, given: int, resolution: int | None
) -> list[tuple[Plane, np.ndarray]]:
    """The planes to show on so many given Axes, each with its samples."""
    planes = _chosen_planes(sampler, given) if slices is None else _named_planes(sampler, slices)
    _check_axes(given, len(planes))
    if resolution is None:
        elongated = any(sampler.proportions(plane).min() < 0.5 for plane in planes)
        resolution = 400 if given else 900 if elongated else 550
    return [(plane, sampler.image(plane, resolution)) for plane in planes]


def _chosen_planes(sampler: PlaneSampler, count: int) -> list[Plane]:
    """Across each axis, the most central plane that shows nearly as much as the best one."""
    if sampler.dim == 2:
        return [Plane()]
    chosen = {}
    for normal in (2, 1, 0):
        positions = sampler.low[normal] + sampler.size[normal] * np.array(TRIAL_FRACTIONS)
        planes = [Plane(normal, float(position)) for position in positions]
        scores = np.array([_interest(sampler.image(plane, 32)) for plane in planes])
        best = np.argmax(scores >= 0.6 * scores.max())
        chosen[planes[best]] = scores[best]
    return sorted(chosen, key=lambda plane: -chosen[plane])[:count] if count else list(chosen)


def _interest(image: np.ndarray) -> float:
    """The covered part of the picture, times the spread of the values on it."""
    values = image[np.isfinite(image)]
    if len(values) == 0:
        return 0.0
    spread = values.std() + 1e-9 * np.abs(values).max() + 1e-200
    return float(len(values) / image.size * spread)


def _named_planes(sampler: PlaneSampler, slices: Mapping[str, Any]) -> list[Plane]:
    try:
        planes = [
            Plane(COORDINATES.index(name), float(position))
            for name, positions in slices.items()
            for position in np.ravel(positions)
        ]
    except (AttributeError, TypeError, ValueError):
        planes = []
    if not planes:
        raise InputError(f"slices must look like {{'z': 0.5, 'x': [0, 1]}}, not {slices!r}.")
    for plane in planes:
        low, high = sampler.low[plane.normal], sampler.high[plane.normal]
        slack = 1e-9 * (high - low)
        if not low - slack <= plane.position <= high + slack:
            raise InputError(
                f"slices: {_caption(plane)} misses the mesh: choose from {low:.10g} to {high:.10g}."
            )
    return planes


def _caption(plane: Plane) -> str:
    return f"{COORDINATES[plane.normal]} = {plane.position:.6g}"


def _panel(sampler: PlaneSampler, plane: Plane, image: np.ndarray) -> Panel:
    from cdmsgfem.output.figure import Panel

    across, up = plane.axes
    width, height = sampler.proportions(plane)
    return Panel(
        image,
        extent=(sampler.low[across], sampler.high[across], sampler.low[up], sampler.high[up]),
        shape=height / width,
        labels=(COORDINATES[across], COORDINATES[up]),
        caption=_caption(plane) if sampler.dim == 3 else "",
    )
