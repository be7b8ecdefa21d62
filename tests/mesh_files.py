"""Mesh files for the tests, and views of a domain that do not go through its summary."""

import re
import warnings
from contextlib import contextmanager

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_midpoints

from cdmsgfem import InputError, read_mesh

COMM = MPI.COMM_WORLD
SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
HALVES = [(2, 0, (1, 2, 3)), (2, 0, (1, 3, 4))]

# [0, 2] × [0, 1] in two squares, with a name for the line between them and none for the top.
TWO_SQUARES = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {2, 1, 0}; Point(5) = {1, 1, 0}; Point(6) = {0, 1, 0};
Point(7) = {5, 5, 5};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
MeshSize{:} = 0.25;
"""
GROUPS = """
Physical Surface("grès fin", 1) = {1};
Physical Surface("all", 2) = {1, 2};
Physical Curve("left", 1) = {6};
Physical Curve("ends", 2) = {3, -6};
Physical Curve("fault", 3) = {7};
Physical Curve(9) = {1, 2};
"""
OCC = 'SetFactory("OpenCASCADE");\n'


def slope(x):
    return 1 + x[0] + 2 * x[1] + 3 * x[2]


def write(path, contents):
    """Write text or bytes on the first rank."""
    if COMM.rank == 0:
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    COMM.barrier()
    return path


def on_first_rank(writer, path, *arguments, **keywords):
    """Let a serial library write a file."""
    if COMM.rank == 0:
        writer(path, *arguments, **keywords)
    COMM.barrier()
    return path


@contextmanager
def gmsh_session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield
    finally:
        gmsh.finalize()


def generate(folder, script, partitions=0, suffix=".msh", **options):
    """The file that Gmsh writes for a script, and the measure that Gmsh finds for its cells."""
    path, measure = folder / f"mesh{suffix}", None
    source = write(folder / "source.geo", script + "\n")
    if COMM.rank == 0:
        with gmsh_session():
            gmsh.merge(str(source))
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            dim = gmsh.model.getDimension()
            gmsh.model.mesh.generate(dim)
            measure = sum(map(_measure, gmsh.model.mesh.getElementTypes(dim)))
            if partitions:
                gmsh.model.mesh.partition(partitions)
            gmsh.write(str(path))
    return path, COMM.bcast(measure)


def _measure(element_type):
    points, weights = gmsh.model.mesh.getIntegrationPoints(element_type, "Gauss10")
    determinants = gmsh.model.mesh.getJacobians(element_type, points)[1]
    return float(np.sum(abs(determinants).reshape(-1, len(weights)) @ weights))


def by_hand(points, elements, names=()):
    """Format 2.2 from points (or a map from numbers to them) and (type, group, nodes)."""
    points = points if isinstance(points, dict) else dict(enumerate(points, 1))
    sections = {
        "PhysicalNames": [f'{dim} {tag} "{name}"' for dim, tag, name in names],
        "Nodes": [f"{number} {x} {y} {z}" for number, (x, y, z) in points.items()],
        "Elements": [
            f"{number} {kind} 2 {group} 1 {' '.join(map(str, nodes))}"
            for number, (kind, group, nodes) in enumerate(elements, 1)
        ],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    return "\n".join(lines) + "\n"


def entities_where(mesh, dim, condition):
    """The local entities, ghosts included, whose midpoints meet a condition."""
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    return entities[condition(compute_midpoints(mesh, dim, entities).T)].tolist()


def assert_read_or_refused(path):
    """A damaged file gives a mesh, or an InputError that names it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            assert read_mesh(path).summary()["measure"] > 0
    except InputError as error:
        assert path.name in str(error)


def field_error(function, exact):
    """The largest difference from a function of x at the nodes, ghosts included."""
    expected = np.transpose(exact(function.function_space.tabulate_dof_coordinates().T))
    return COMM.allreduce(np.abs(function.x.array - expected.ravel()).max(initial=0), MPI.MAX)


def read_noting(path, *notes):
    """The domain, which must draw these warnings on the first rank, and no others."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        domain = read_mesh(path)
    seen = [str(each.message) for each in caught]
    if COMM.rank == 0:
        assert all(any(re.search(note, text) for text in seen) for note in notes), seen
        assert all(any(re.search(note, text) for note in notes) for text in seen), seen
    return domain


def outer_measure(domain):
    """The measure of all facets with one cell, which a crack would add to."""
    form = fem.form(1 * ufl.ds(domain.mesh))
    return COMM.allreduce(fem.assemble_scalar(form))


def measures(domain, kind):
    """The measure of each of the regions or boundaries, by name or else by tag."""
    return {group["name"] or group["tag"]: group["measure"] for group in domain.summary()[kind]}
