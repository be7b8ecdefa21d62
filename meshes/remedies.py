"""What to do about a fault of a mesh, in the terms of the program that wrote its file."""

from __future__ import annotations

from typing import Literal

Format = Literal["gmsh", "abaqus", "vtk", "xdmf", "med", "medit"]

# For each fault, the general remedy, and those that some formats have in its place.
REMEDIES: dict[str, tuple[str, dict[Format, str]]] = {
    "no cells": (
        "Mesh the inside of the domain, and save its cells too.",
        {
            "gmsh": "Once there is a physical group, Gmsh saves only the elements in groups: add a "
            "Physical Surface (2D) or a Physical Volume (3D), and mesh in that dimension (gmsh -2 "
            "or gmsh -3).",
            "abaqus": "Mesh the part with continuum elements, such as DC2D3 or DC3D4.",
            "xdmf": "Write the cells too. A file of facets goes in read_mesh(path, facets=...).",
        },
    ),
    "mixed orders": (
        "Convert all cells to one order.",
        {
            "gmsh": "Mesh with one Mesh.ElementOrder.",
            "abaqus": "Assign linear element types throughout, or quadratic ones.",
        },
    ),
    "overlap": (
        "Remove the overlap, or mesh the volume that the surfaces bound.",
        {
            "gmsh": "Remove the overlap with BooleanFragments, or mesh the volume and give it a "
            "Physical Volume."
        },
    ),
    "stray facets": (
        "Mesh the cells and the facets together, so that they share their nodes.",
        {
            "gmsh": "Embed an interior curve or surface (Curve{...} In Surface{...}), and put "
            "every part of the domain in a physical group."
        },
    ),
    "empty groups": (
        "Give them cells, or sides of cells.",
        {
            "gmsh": "Format 2.2 loses its groups if it is saved with Mesh.SaveAll = 1; format 4.1 "
            "keeps them."
        },
    ),
    "crack": (
        "merge those nodes in the program that made the mesh.",
        {
            "gmsh": "join the parts in Gmsh with Coherence or BooleanFragments.",
            "abaqus": "merge those nodes, or the instances that they belong to.",
            "vtk": "apply Clean to Grid in ParaView.",
        },
    ),
    "not conforming": (
        "Use a mesh whose neighbours share their nodes, such as one of triangles or tetrahedra.",
        {
            "gmsh": "Join the parts with BooleanFragments before you mesh them.",
            "abaqus": "Merge the instances before you mesh them: ties and other constraints are "
            "not read.",
            "vtk": "Use a mesh whose neighbours share their nodes. From FloPy, export a structured "
            "or a triangular grid with smooth=True.",
        },
    ),
    "tangled": (
        "Mesh that place again, more finely or with straight cells.",
        {
            "gmsh": "Mesh that place again, more finely; for curved cells, set "
            "Mesh.HighOrderOptimize = 2."
        },
    ),
}


def remedy(fault: str, file_format: Format | None) -> str:
    general, special = REMEDIES[fault]
    return special.get(file_format, general) if file_format else general
