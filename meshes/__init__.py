"""Mesh builders, and what ``read_mesh`` makes of each format.

**Cells.** The elements of the highest dimension are the cells, and those one lower can tag facets.
Lines make a 1D mesh if all points lie on one straight line. When cells are split, a pyramid gives
2 tetrahedra, a prism 3 and a hexahedron 6. A cell gets a vertex at its centre if it is too twisted
for that, or if triangles against one of its faces ask for the other diagonal. A warped face becomes
two flat triangles. A straight cell that repeats nodes, as where a layer pinches out, counts as one
of another shape.

**Repairs**, each with a warning. Neighbours' nodes at one place on their edge or face are joined.
Other distinct nodes at one place act as a crack. Periodic boundaries and Abaqus's constraints are
not joined. A tilted plane or line gets coordinates of its own, which keep its lengths. Tagged
facets of no cell and names of no group are left out, and so are elements of a lower dimension than
facets, and the values of fields on facets. Tags of one name are joined under the smallest. A mesh
with a concave quadrilateral is split into triangles.

**Text** may be in UTF-8, UTF-16 or Windows-1252.

**Tensors.** Three or nine components are in the mesh's own axes, and on a plane the normal part is
dropped. Six are xx, yy, zz, xy, yz, xz, but in XDMF's ``Tensor6`` xx, xy, xz, yy, yz, zz. Names
such as ``XY``, ``S12`` or ``SIXY`` overrule that. Four on a plane are read by rows if that gives a
symmetric, positive semi-definite tensor. If not, they are OpenGeoSys's xx, yy, zz, xy if the file
has its ``OGS_VERSION``, or if that order gives such a tensor. Where a doubt is left, a warning
gives both layouts. Any other number is a vector, as are the long vectors that ``save`` writes.

**Gmsh.** Formats 2.2 and 4.1 are read, as text or binary. A ``.geo`` script runs in a process of
its own, which Ctrl-C ends. One that calls ``Mesh`` keeps that mesh. Once some cells are in a
physical group, the others are left out unless ``Mesh.SaveAll = 1``.

**XDMF** is read as DOLFINx, meshio or OpenGeoSys write it: inline or in HDF5, with one kind of cell
or a mixed topology. Of a time series, the last step gives the fields. Integer arrays become tags.
So do whole numbers stored as floats, on a grid of tags or under a name such as ``material``,
``region``, ``zone`` or ``marker``. Tags have no names, but an array with a single value gives that
tag its name.

**VTK** reads its own formats, in a separate process. A ``.vtu`` file must have one piece. A legacy
file may also hold a structured grid or polygonal data. Lagrange cells are read up to degree 8, and
such prisms up to 2; so are pixels, voxels, strips, polylines, and polyhedra that are boxes, prisms,
pyramids or tetrahedra. Blanked cells and arrays of text are left out. The tags are ``MaterialIDs``,
``CellEntityIds``, ``gmsh:physical`` or ``medit:ref``; else an integer array with a name such as
``material``; else the first that does not just number the cells. If no two cells share a point, as
in a DG solution, or if every polyhedron has copies of points, as in FloPy's files, the cells are
joined where they meet, and the point arrays become discontinuous Functions.

**Abaqus and CalculiX.** Continuum, heat-transfer, fluid, flat shell, truss and beam elements are
read. Instances are moved and turned, and share no nodes. ``*System`` places nodes. ``*Include``
and ``input=`` look in the deck's folder, and then beside the file that includes.

- An element set is a region, or a boundary if it holds facets. A node set is the outer facets whose
  vertices it all holds. Where both have one name, as CAE writes them, it is a region, and if the
  nodes are only some of the elements', also the boundary that they cover.
- A ``*Surface`` is a boundary; with no label, the free faces. Labels are ``S1`` to ``S6``; for
  shells ``E1`` to ``E4``, or CalculiX's ``S3`` to ``S6``; for beams ``END1`` and ``END2``; and
  ``SPOS`` or ``SNEG`` for a shell on the side of a cell.
- A name that is used twice follows that of its instance, as in ``Part-1-1.Set-1``. Use the names,
  since tags only count the sets.
- A warning names what is left out: masses, springs, connectors, gaps, cohesive, gasket and infinite
  elements, cropped or analytical surfaces, ``*Imperfection``, ``*Model change`` and unknown
  parameters. Axisymmetric elements are read as a plane, with a warning.
- ``*Ngen`` and its kin, ``*Import``, ``<parameters>`` in the mesh, ``*Node, system=C`` and user
  elements are refused. A file that is cut between two elements passes for a smaller mesh.

**Medit** files are read as text, with straight cells. A **MED** file must hold one unstructured
mesh. Its groups of nodes become boundaries as Abaqus's do, and without groups its families are the
tags. A field with several values in a cell is left out, with a warning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cdmsgfem.meshes.domain import Domain
from cdmsgfem.meshes.grids import box, interval, rectangle

if TYPE_CHECKING:
    from cdmsgfem.meshes.layers import layered
    from cdmsgfem.meshes.reader import read_mesh
    from cdmsgfem.meshes.shipped import hemker, pipes

__all__ = ["Domain", "box", "hemker", "interval", "layered", "pipes", "read_mesh", "rectangle"]

# The readers take long to import, and a grid needs none of them.
_HOMES = {"read_mesh": "reader", "layered": "layers", "hemker": "shipped", "pipes": "shipped"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cdmsgfem.meshes' has no attribute {name!r}")
    return getattr(import_module(f"cdmsgfem.meshes.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
