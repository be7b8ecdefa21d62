"""A mesh with named regions and boundaries."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags, meshtags

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.checks import local_checksum
from cdmsgfem.meshes.elements import distinct
from cdmsgfem.meshes.fields import Fields
from cdmsgfem.meshes.summary import describe_field, summarize, table_rows, without_sizes
from cdmsgfem.report import html_table, text_table
from cdmsgfem.runtime.mesh_lifetime import freed_safely

if TYPE_CHECKING:
    from cdmsgfem.meshes.refinement import Lineage

Groups = dict[int, np.ndarray]


@dataclass(eq=False, repr=False)
class Domain:
    """A DOLFINx mesh, with its regions and boundaries by name.

    ``read_mesh`` and the builders in ``meshes`` return one. To wrap a mesh of your own, call this
    on all ranks. The arguments are also its attributes, and only the mesh is required.

    Args:
        mesh: The DOLFINx mesh.
        cell_tags, facet_tags: Its MeshTags, which hold one tag for each entity. Where groups
            overlap, ``cells`` and ``facets`` still give each in full.
        regions, boundaries: The maps from names to tags.
        fields: The point and cell arrays of the mesh's file, as Functions by name.

    Raises:
        InputError: If the mesh is none of DOLFINx's, or the tags do not fit it.
    """

    mesh: Mesh
    cell_tags: MeshTags = None
    facet_tags: MeshTags = None
    regions: dict[str, int] = field(default_factory=dict)
    boundaries: dict[str, int] = field(default_factory=dict)
    fields: dict[str, fem.Function] = field(default_factory=Fields)

    def __post_init__(self) -> None:
        """Collective, so that looking up a group is not."""
        if not isinstance(self.mesh, Mesh):
            raise InputError(
                f"domain must be a Domain or a DOLFINx mesh, not {type(self.mesh).__name__}. "
                "To load a file, use read_mesh(path)."
            )
        dim = freed_safely(self.mesh).topology.dim
        self.mesh.topology.create_connectivity(dim - 1, dim)
        self.cell_tags = _checked(self.mesh, dim, self.cell_tags, "cell_tags")
        self.facet_tags = _checked(self.mesh, dim - 1, self.facet_tags, "facet_tags")
        self._cells = _groups_of(self.mesh, self.cell_tags, self.regions)
        self._facets = _groups_of(self.mesh, self.facet_tags, self.boundaries)
        self._summary: dict[str, Any] | None = None
        self._summarized_checksum = 0
        self._lineage: Lineage | None = None

    @classmethod
    def of(cls, domain: Domain | Mesh) -> Domain:
        """The domain itself, or a bare mesh as a domain without groups. Collective.

        Args:
            domain: A Domain or a DOLFINx mesh.

        Returns:
            The Domain.

        Raises:
            InputError: For anything else.
        """
        if not isinstance(domain, Domain):
            return cls(domain)
        if domain._summary is not None and domain.mesh.comm.allreduce(domain._has_moved()):
            domain._take_summary()
        return domain

    @classmethod
    def from_groups(
        cls,
        mesh: Mesh,
        cells: Groups,
        facets: Groups,
        regions: dict[str, int],
        boundaries: dict[str, int],
    ) -> Domain:
        """A domain from the local entities of each tag. In the MeshTags, the last group wins.

        Args:
            mesh: The DOLFINx mesh.
            cells, facets: The local entities by tag.
            regions, boundaries: The maps from names to those tags.

        Returns:
            The Domain.
        """
        dim = mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        cell_tags = _tags(mesh, dim, cells, "cell_tags")
        facet_tags = _tags(mesh, dim - 1, facets, "facet_tags")
        domain = cls(mesh, cell_tags, facet_tags, regions, boundaries)
        for known, groups in (domain._cells, cells), (domain._facets, facets):
            known.update((tag, distinct(group).astype(np.int32)) for tag, group in groups.items())
        return domain

    @property
    def region_tags(self) -> list[int]:
        """The tags of all regions, named or not. The same on every rank."""
        return sorted(self._cells)

    @property
    def boundary_tags(self) -> list[int]:
        """The tags of all groups of facets, named or not. The same on every rank."""
        return sorted(self._facets)

    def cells(self, region: str | int) -> np.ndarray:
        """The sorted local cells, ghosts included, of the region with this name or tag.

        Args:
            region: Its name or its tag.

        Returns:
            Their indices.

        Raises:
            InputError: If there is none, with those that there are.
        """
        return _look_up(region, self.regions, self._cells, "region", "regions")

    def facets(self, boundary: str | int) -> np.ndarray:
        """The sorted local facets, ghosts included, of the boundary with this name or tag.

        Args:
            boundary: Its name or its tag.

        Returns:
            Their indices.

        Raises:
            InputError: If there is none, with those that there are.
        """
        return _look_up(boundary, self.boundaries, self._facets, "boundary", "boundaries")

    def refine(self, cells: Any = None) -> Domain:
        """A finer domain of the same shape, with the same names, tags and fields. Collective.

        In a mesh of simplices, all edges of the chosen cells are halved, and as many others as keep
        the mesh conforming and well shaped. Quadrilaterals and hexahedra are all halved along each
        axis. The ranks get about equal shares.

        Args:
            cells: A region's name or tag, a locator of the cells' centres, the indices of local
                cells, or True or False for each of them. By default all.

        Returns:
            The new Domain.

        Raises:
            InputError: If no cell is chosen, or the finer mesh does not fit in memory.

        Example:
            >>> import cdmsgfem as cd
            >>> cd.meshes.interval(4).refine(lambda x: x[0] < 0.5).summary()["cells"]
            6
        """
        from cdmsgfem.meshes.refinement import refined

        return refined(self, cells)

    def summary(self) -> dict[str, Any]:
        """Counts, sizes and groups as plain data. The first call is collective.

        Later calls do not communicate, so that one rank can print the domain. In parallel, the
        sizes of a mesh that has been moved are therefore NaN until ``Domain.of``, or a new problem
        on the domain, has measured it again.

        Returns:
            A dictionary that ``json`` can write.
        """
        if self._summary is None or (self.mesh.comm.size == 1 and self._has_moved()):
            self._take_summary()
        assert self._summary is not None
        summary = without_sizes(self._summary) if self._has_moved() else dict(self._summary)
        for kind, names in ("regions", self.regions), ("boundaries", self.boundaries):
            name_of = {tag: name for name, tag in names.items()}
            summary[kind] = [{"name": name_of.get(row["tag"])} | row for row in summary[kind]]
        summary["fields"] = [describe_field(*pair) for pair in self.fields.items()]
        return summary

    def _take_summary(self) -> None:
        self._summary = summarize(self.mesh, self._cells, self._facets)
        self._summarized_checksum = local_checksum(self.mesh)

    def _has_moved(self) -> bool:
        return local_checksum(self.mesh) != self._summarized_checksum

    def __str__(self) -> str:
        """The summary as a table. The first call is collective."""
        return text_table(table_rows(self.summary()))

    def _repr_html_(self) -> str:
        return html_table(table_rows(self.summary()))

    def __repr__(self) -> str:
        topology = self.mesh.topology
        return (
            f"<Domain: {topology.index_map(topology.dim).size_global} {topology.cell_name()} "
            f"cells, regions {list(self.regions)}, boundaries {list(self.boundaries)}>"
        )


def _checked(mesh: Mesh, dim: int, tags: MeshTags | None, argument: str) -> MeshTags:
    if tags is None:
        return _tags(mesh, dim, {}, argument)
    if not isinstance(tags, MeshTags) or tags.dim != dim:
        raise InputError(f"{argument} must be DOLFINx MeshTags of dimension {dim}, or None.")
    if getattr(tags.topology, "_cpp_object", tags.topology) is not mesh.topology._cpp_object:
        raise InputError(f"{argument} belong to another mesh. Create them on the domain's mesh.")
    return tags


def _tags(mesh: Mesh, dim: int, groups: Groups, name: str) -> MeshTags:
    entities = np.concatenate([np.empty(0, np.int32), *groups.values()]).astype(np.int32)
    values = np.repeat(np.array(list(groups), np.int32), [len(g) for g in groups.values()])
    entities, last = np.unique(entities[::-1], return_index=True)
    tags = meshtags(mesh, dim, entities, values[::-1][last])
    tags.name = name
    return tags


def _groups_of(mesh: Mesh, tags: MeshTags, names: Mapping[str, int]) -> Groups:
    """The entities of every tag that some rank knows, with the ghosts that their owners tag."""
    known = set(names.values()).union(*mesh.comm.allgather(np.unique(tags.values).tolist()))
    if not known:
        return {}
    index_map = mesh.topology.index_map(tags.dim)
    value = la.vector(index_map, dtype=np.float64)
    value.array[:] = np.nan
    value.array[tags.indices] = tags.values
    value.scatter_forward()
    value.array[tags.indices] = tags.values
    tagged = np.flatnonzero(~np.isnan(value.array)).astype(np.int32)
    tagged = tagged[np.argsort(value.array[tagged], kind="stable")]
    values, keys = value.array[tagged], sorted(map(int, known))
    starts, ends = np.searchsorted(values, keys), np.searchsorted(values, keys, side="right")
    return {tag: tagged[start:end] for tag, start, end in zip(keys, starts, ends, strict=True)}


def _look_up(
    key: str | int, names: Mapping[str, int], groups: Groups, kind: str, plural: str
) -> np.ndarray:
    tag = None
    if isinstance(key, str):
        # An accent may be typed as one character or as two.
        spellings = {unicodedata.normalize("NFC", name): tag for name, tag in names.items()}
        tag = spellings.get(unicodedata.normalize("NFC", key))
        if tag is None and key.removeprefix("-").isdecimal():
            tag = int(key)
    elif isinstance(key, Integral) and not isinstance(key, bool):
        tag = int(key)
    if tag is not None and tag in groups:
        return groups[tag]
    known = [f"{name!r} (tag {tag})" for name, tag in names.items()]
    known += [f"tag {tag}" for tag in sorted(groups) if tag not in names.values()]
    if not known:
        raise InputError(
            f"Unknown {kind} {key!r}: the mesh has no {plural}. "
            "Define physical groups in the mesh file, or give the data as a function of x."
        )
    raise InputError(f"Unknown {kind} {key!r}. The mesh has these {plural}: {', '.join(known)}.")
