"""Neumann matrices, assembled from a UFL form on the subdomains' submeshes.

A subdomain's submesh is the cells all of whose unknowns it holds. They may belong to any rank, so
it is built anew from their records. Many small submeshes go side by side into one serial mesh,
where they share no node, and are assembled together.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh

from cdmsgfem.assembly.coefficients import set_cell_values
from cdmsgfem.assembly.entities import cell_facets
from cdmsgfem.driver.cell_records import CellRecords, unrolled
from cdmsgfem.errors import InputError
from cdmsgfem.runtime.exchange import Request, group_by, ownership
from cdmsgfem.runtime.form_cache import precompiled

CELLS_PER_BATCH = 5000
KINDS = ("cell", "exterior_facet", "interior_facet")


class FormEnergy:
    """The Neumann matrices of a bilinear form. Nothing is integrated over a subdomain's cut."""

    def __init__(
        self,
        form: ufl.Form,
        V: fem.FunctionSpace,
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
    ) -> None:
        _check(form, V)
        self._V, self._integrals = V, list(form.integrals())
        # Each integral gets a tag of its own, since a bare ds would take in the cut.
        tagged = [term.reconstruct(subdomain_id=k) for k, term in enumerate(self._integrals)]
        self._form = ufl.Form(tagged)
        options = precompiled(V.mesh.comm, self._form, form_compiler_options, jit_options)
        self._compiled = fem.compile_form(MPI.COMM_SELF, self._form, **options)

    def matrices(self, subdomains: Sequence[np.ndarray]) -> Iterator[sp.csr_array]:
        """One matrix for each list of global unknowns. The call is collective; iterating is not."""
        comm = self._V.mesh.comm
        owned = CellRecords.of(self._V, self._form.coefficients(), self._integrals)
        cell_offsets = ownership(comm, len(owned.nodes))
        offsets = ownership(comm, self._V.dofmap.index_map.size_local * self._V.dofmap.bs)
        numbers = cell_offsets[comm.rank] + np.arange(len(owned.nodes))
        # Each cell is filed under its first unknown.
        filed = group_by(comm, offsets, owned.unknowns[:, 0], numbers, cell_offsets[-1])

        known = np.sort(np.concatenate([np.empty(0, np.int64), *subdomains]))
        known = known[np.diff(known, prepend=-1) > 0]
        marks, cells, indptr = Request(comm, offsets, known).sparse(filed)
        cells, position = np.unique(cells, return_inverse=True)
        records = owned.mapped(Request(comm, cell_offsets, cells).dense)
        filed = sp.csr_array((marks, position, indptr), shape=(len(known), len(cells)))
        return self._in_batches(subdomains, known, filed, records)

    def _in_batches(
        self,
        subdomains: Sequence[np.ndarray],
        known: np.ndarray,
        filed: sp.csr_array,
        records: CellRecords,
    ) -> Iterator[sp.csr_array]:
        places = np.searchsorted(known, records.unknowns)
        places[np.append(known, -1)[places] != records.unknowns] = len(known)
        number = np.full(len(known) + 1, -1)
        cells, dofs, ends = [], [], [0]
        for j, unknowns in enumerate(subdomains):
            held = np.searchsorted(known, unknowns)
            number[held] = ends[-1] + np.arange(len(held))
            candidates = filed[held].indices
            numbers = number[places[candidates]]
            number[held] = -1
            whole = numbers.min(axis=1) >= 0
            cells.append(candidates[whole])
            dofs.append(numbers[whole])
            ends.append(ends[-1] + len(held))
            if sum(map(len, cells)) >= CELLS_PER_BATCH or j == len(subdomains) - 1:
                matrix = self._assemble(records, cells, np.concatenate(dofs), ends[-1])
                yield from (matrix[a:b, a:b] for a, b in zip(ends[:-1], ends[1:], strict=True))
                cells, dofs, ends = [], [], [0]

    def _assemble(
        self, records: CellRecords, submeshes: list[np.ndarray], dofs: np.ndarray, size: int
    ) -> sp.csr_array:
        """The block-diagonal matrix of some submeshes, whose cells have the unknowns ``dofs``."""
        cells = np.concatenate(submeshes)
        submesh = self._side_by_side(records, cells, [len(part) for part in submeshes])
        order = submesh.topology.original_cell_index
        records = records.mapped(lambda array: array[cells[order]])

        coefficients = {}
        for original, values in zip(self._form.coefficients(), records.values, strict=True):
            coefficients[original] = fem.Function(
                fem.functionspace(submesh, original.ufl_element())
            )
            set_cell_values(coefficients[original], values)
        domains: dict[fem.IntegralType, list] = {}
        for k, (term, marks) in enumerate(zip(self._integrals, records.marks, strict=True)):
            entities = _entities(submesh, term.integral_type(), marks).astype(np.int32).ravel()
            domains.setdefault(fem.IntegralType[term.integral_type()], []).append((k, entities))
        V = fem.functionspace(submesh, self._V.ufl_element())
        constants = {constant: constant for constant in self._form.constants()}
        form = fem.create_form(self._compiled, [V, V], submesh, domains, coefficients, constants)

        assembled = fem.assemble_matrix(form).to_scipy().tocoo()
        number = np.empty(assembled.shape[0], dtype=np.int32)
        number[unrolled(V, V.dofmap.list)] = dofs[order]
        diagonal = np.arange(size, dtype=np.int32)  # stored even where the form is silent
        rows, columns = (np.append(number[i], diagonal) for i in (assembled.row, assembled.col))
        return sp.csr_array(
            (np.append(assembled.data, np.zeros(size)), (rows, columns)), (size,) * 2
        )

    def _side_by_side(self, records: CellRecords, cells: np.ndarray, sizes: list[int]) -> Mesh:
        nodes = records.nodes[cells]
        apart = nodes * len(sizes) + np.repeat(np.arange(len(sizes)), sizes)[:, None]
        _, first, numbers = np.unique(apart.ravel(), return_index=True, return_inverse=True)
        x = records.coordinates[cells].reshape(nodes.size, -1)[first]
        element = self._V.mesh.ufl_domain().ufl_coordinate_element()
        return create_mesh(MPI.COMM_SELF, numbers.reshape(nodes.shape), ufl.Mesh(element), x)


def _entities(submesh: Mesh, kind: str, marks: np.ndarray) -> np.ndarray:
    """What DOLFINx integrates over: cells, (cell, local facet), or two such pairs."""
    if kind == "cell":
        return np.flatnonzero(marks)
    facets = cell_facets(submesh)
    if kind == "exterior_facet":
        return np.argwhere(marks)
    order = np.argsort(facets.ravel(), kind="stable")
    twice = np.flatnonzero(np.diff(facets.ravel()[order]) == 0)
    sides = np.column_stack([order[twice], order[twice + 1]])
    sides = sides[marks.ravel()[sides].any(axis=1)]
    return np.stack(np.divmod(sides, facets.shape[1]), axis=2)


def _check(form: ufl.Form, V: fem.FunctionSpace) -> None:
    arguments = form.arguments() if isinstance(form, ufl.Form) else ()
    if len(arguments) != 2 or any(u.ufl_function_space() != V for u in arguments):
        raise InputError("energy must be a bilinear UFL form on the same space as a.")
    if any(term.integral_type() not in KINDS for term in form.integrals()):
        raise InputError("energy may only have dx, ds and dS integrals.")
    if any(function.function_space.mesh is not V.mesh for function in form.coefficients()):
        raise InputError("energy has a coefficient from another mesh: interpolate it first.")
