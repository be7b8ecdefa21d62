"""What a user wants to know of a mesh: its cells, its size and its groups."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from cdmsgfem.meshes.elements import distinct
from cdmsgfem.meshes.geometry import cell_measures, facet_measures, geometry_degree
from cdmsgfem.runtime.compat import cell_nodes, coordinate_element

MEASURES = ("count", "length", "area", "volume")


def summarize(
    mesh: Mesh, cells: dict[int, np.ndarray], facets: dict[int, np.ndarray]
) -> dict[str, Any]:
    """Plain data that are the same on all ranks. A cell's size is its longest edge."""
    comm, topology, dim = mesh.comm, mesh.topology, mesh.topology.dim
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    element = coordinate_element(mesh)
    measures = cell_measures(mesh)[: topology.index_map(dim).size_local]
    exterior = exterior_facet_indices(topology)
    is_interior = np.ones(topology.index_map(dim - 1).size_local, bool)
    is_interior[exterior] = False
    tagged = distinct(np.concatenate([np.empty(0, np.int32), *facets.values()]))
    areas = facet_measures(mesh, tagged)

    def total(values: np.ndarray) -> float:
        return comm.allreduce(values.sum().item())

    def extremes(values: np.ndarray) -> list[float]:
        return [
            comm.allreduce(float(values.min(initial=np.inf)), MPI.MIN),
            comm.allreduce(float(values.max(initial=-np.inf)), MPI.MAX),
        ]

    def region(tag: int) -> dict[str, Any]:
        owned = cells[tag][cells[tag] < len(measures)]
        return {"tag": tag, "cells": comm.allreduce(len(owned)), "measure": total(measures[owned])}

    def boundary(tag: int) -> dict[str, Any]:
        owned = facets[tag][facets[tag] < topology.index_map(dim - 1).size_local]
        return {
            "tag": tag,
            "facets": comm.allreduce(len(owned)),
            "interior_facets": total(is_interior[owned]),
            "measure": total(areas[np.searchsorted(tagged, owned)]),
        }

    nodes = cell_nodes(mesh)
    sizes = np.zeros(len(nodes))
    for a, b in basix.topology(element.cell_type)[1]:
        np.maximum(sizes, np.linalg.norm(x[nodes[:, a]] - x[nodes[:, b]], axis=1), out=sizes)
    in_regions = np.zeros(len(nodes), bool)
    for group in cells.values():
        in_regions[group] = True
    return {
        "cell_type": topology.cell_name(),
        "dimension": dim,
        "geometry_degree": geometry_degree(mesh),
        "cells": topology.index_map(dim).size_global,
        "vertices": topology.index_map(0).size_global,
        "measure": total(measures),
        "cell_size": extremes(sizes),
        "bounding_box": [extremes(axis) for axis in x.T],
        "regions": [region(tag) for tag in sorted(cells)],
        "boundaries": [boundary(tag) for tag in sorted(facets)],
        "untagged_cells": total(~in_regions[: len(measures)]),
        "untagged_boundary_facets": total(~np.isin(exterior, tagged)),
    }


def without_sizes(summary: Any) -> Any:
    """A summary, or a part of one, with NaN for each length, area and volume: its only floats."""
    if isinstance(summary, dict):
        return {key: without_sizes(value) for key, value in summary.items()}
    if isinstance(summary, list):
        return list(map(without_sizes, summary))
    return np.nan if isinstance(summary, float) else summary


def describe_field(name: str, function: fem.Function) -> dict[str, Any]:
    on_cells = function.ufl_element().embedded_superdegree == 0
    return {
        "name": name,
        "on": "cells" if on_cells else "points",
        "shape": list(function.ufl_shape),
    }


def table_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """The summary as labels and values."""
    dim, degree = summary["dimension"], summary["geometry_degree"]
    rows = [
        ("cell type", summary["cell_type"] + (f", curved (degree {degree})" if degree > 1 else "")),
        ("cells", f"{summary['cells']:,}"),
        ("vertices", f"{summary['vertices']:,}"),
        (MEASURES[dim], f"{summary['measure']:.8g}"),
        ("cell size", "{:.3g} to {:.3g}".format(*summary["cell_size"])),
        ("bounding box", " x ".join(f"[{a:.10g}, {b:.10g}]" for a, b in summary["bounding_box"])),
    ]
    regions = [_line(group, "cells", MEASURES[dim]) for group in summary["regions"]]
    if regions and summary["untagged_cells"]:
        regions.append(f"in no region: {summary['untagged_cells']:,} cells")
    boundaries = [_line(group, "facets", MEASURES[dim - 1]) for group in summary["boundaries"]]
    if boundaries and summary["untagged_boundary_facets"]:
        boundaries.append(f"in no boundary: {summary['untagged_boundary_facets']:,} facets")
    for label, lines in ("regions", regions), ("boundaries", boundaries):
        rows += [("" if i else label, line) for i, line in enumerate(lines or ["none"])]
    for i, field in enumerate(summary["fields"]):
        kind = " x ".join(map(str, field["shape"])) + " components" if field["shape"] else "scalar"
        rows.append(("" if i else "fields", f"{field['name']}: {kind}, on {field['on']}"))
    return rows


def _line(group: dict[str, Any], entities: str, measure: str) -> str:
    name = f"{group['name']} (tag {group['tag']})" if group["name"] else f"tag {group['tag']}"
    count = group[entities]
    line = f"{name}: {count:,} {entities.removesuffix('s') if count == 1 else entities}"
    if measure != "count":
        line += f", {measure} {group['measure']:.6g}"
    if interior := group.get("interior_facets"):
        line += ", interior" if interior == count else ", partly interior"
    return line
