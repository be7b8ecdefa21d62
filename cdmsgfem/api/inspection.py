"""A look inside the method: the partition, and a subdomain's χ and eigenfunctions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cdmsgfem.api.discretize import discretize
from cdmsgfem.driver.linear_problem import LinearProblem, preconditioner_inputs
from cdmsgfem.errors import InputError
from cdmsgfem.options import Options, checked_count
from cdmsgfem.output.plots import plot
from cdmsgfem.output.spectrum import SubdomainView
from cdmsgfem.preconditioner.coarse.basis import SpectralSpace
from cdmsgfem.preconditioner.decomposition.local_solver import factorise
from cdmsgfem.preconditioner.decomposition.subdomains import Subdomain, decompose
from cdmsgfem.preconditioner.settings import CoarseSpace, Factoring, Settings
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.preconditioner.strategy.ladder import overlapping
from cdmsgfem.preconditioner.strategy.singularity import vectors_of
from cdmsgfem.preconditioner.strategy.traits import Traits
from cdmsgfem.problem import ConvectionDiffusion
from cdmsgfem.report import html_table, text_table
from cdmsgfem.runtime.exchange import owners, route
from cdmsgfem.runtime.parallel import together
from cdmsgfem.runtime.threads import single_threaded
from cdmsgfem.solvers.linear import Controls

if TYPE_CHECKING:
    from os import PathLike

    from matplotlib.figure import Figure


def inspect(
    problem: ConvectionDiffusion | LinearProblem,
    *,
    scheme: str = "dg",
    degree: int = 1,
    penalty: float = 3.0,
    options: Options | None = None,
) -> Inspection:
    """The subdomains that the two-level method uses on a problem. Collective.

    A ``LinearProblem`` brings its own discretisation, and its own options unless others are given.

    Args:
        problem: A ConvectionDiffusion or a LinearProblem.
        scheme, degree, penalty: As in ``solve``.
        options: They shape the subdomains and their eigenproblems.

    Returns:
        The Inspection, from which each subdomain can be had.

    Raises:
        InputError: On all ranks, for a bad argument.
    """
    if not isinstance(problem, LinearProblem):
        by_form = (Controls(options).options or Options()).energy == "form"
        forms = discretize(problem, scheme, degree, penalty)
        energy = forms.energy if by_form else None
        problem = LinearProblem(forms.a, forms.L, bcs=forms.bcs, energy=energy, options=options)
    return Inspection(problem, options)


class Inspection:
    """The subdomains of the two-level method, as ``inspect`` returns them.

    Attributes:
        subdomains: Their number.
        partition: A Function that holds the number of each.
    """

    def __init__(self, problem: LinearProblem, options: Options | None) -> None:
        self._problem, self._V = problem, problem.u.function_space
        matrix, own_options, self._context = preconditioner_inputs(problem, options)
        geometry = self._context.geometry
        assert geometry is not None
        self._rows = rows = BlockRows.of(matrix, geometry.block_size)
        self._near_null = vectors_of(matrix.getNearNullSpace(), matrix.getLocalSize()[0])
        self._options = own_options = replace(own_options, method="msgfem")
        stages = overlapping(own_options, Traits.of(rows, geometry), self._context)
        self._settings = next(s for s in stages if not (s.coarse and s.coarse.rough))
        self._decomposition, self._halo_rows = decompose(
            rows, self._settings.layout, geometry, self._context.clock
        )
        self._first = int(self._decomposition.offsets[rows.comm.rank])
        self.subdomains = self._decomposition.total
        cores = [subdomain.core for subdomain in self._decomposition]
        numbers = np.repeat(self._first + np.arange(len(cores)), [len(core) for core in cores])
        self.partition = self._function("subdomain", np.concatenate([numbers[:0], *cores]), numbers)

    def subdomain(
        self, which: int | Sequence[float], eigenvectors: int | None = None
    ) -> SubdomainView:
        """One subdomain, with its eigenpairs. Collective.

        Args:
            which: Its number, or a point in it.
            eigenvectors: So many of the first; by default those that the options select.

        Returns:
            The SubdomainView.

        Raises:
            InputError: If there is no such subdomain.
        """
        index, comm = self._index(which), self._rows.comm
        options, coarse = self._options, self._settings.coarse
        if eigenvectors is not None:
            count = checked_count("eigenvectors", eigenvectors, 1)
            energy = options.energy or "matrix"
            coarse = CoarseSpace("spectral", None, count, energy, options.eigensolver)
        elif options.coarse_space != "spectral":
            raise InputError("These options select no eigenpairs: ask for some with eigenvectors=.")
        mine = [s for j, s in enumerate(self._decomposition, self._first) if j == index]
        exact = Factoring(tile=self._settings.factoring.tile)
        values, vectors = self._eigenpairs(
            mine, replace(self._settings, factoring=exact, coarse=coarse)
        )
        values = np.concatenate(comm.allgather(values))

        nothing = np.empty(0, dtype=int)
        own = mine[0] if mine else Subdomain(nothing, np.empty(0), 0, nothing)
        if not mine:
            vectors = np.empty((0, len(values)))
        if vectors.size:
            vectors = vectors / vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))]
        zones = 1 + (np.arange(len(own.nodes)) < own.support) + np.isin(own.nodes, own.core)
        return SubdomainView(
            index=index,
            zones=self._function("zones", own.nodes, zones),
            chi=self._function("chi", own.nodes[: own.support], own.chi),
            eigenvalues=values,
            eigenfunctions=[
                self._function(f"phi_{k}", own.nodes, vector)
                for k, vector in enumerate(vectors.T, 1)
            ],
        )

    def plot(self, path: str | PathLike[str] | None = None, **style: Any) -> Figure | None:
        """Draw the partition. Collective.

        Args:
            path: A file for the picture, such as a .png or a .pdf.
            **style: As in ``plot``.

        Returns:
            The figure on the first rank, and None on the others.

        Raises:
            InputError: If the path cannot be written, or Matplotlib is missing.
        """
        colours = fem.Function(self._V)
        shuffled = np.random.default_rng(0).permutation(self.subdomains)
        colours.x.array[:] = shuffled[np.rint(self.partition.x.array).astype(int)]
        title = f"{self.subdomains} subdomains"
        style = {"title": title, "cmap": "turbo", "colorbar": False, **style}
        return plot(colours, path, **style)

    def __repr__(self) -> str:
        return text_table(self._table())

    def _repr_html_(self) -> str:
        return html_table(self._table())

    def _table(self) -> list[tuple[str, str]]:
        coarse, layout = self._settings.coarse, self._settings.layout
        return [
            ("method", f"two levels, {coarse}" if coarse else "one level"),
            ("subdomains", f"{self.subdomains:,}, by {layout.partition}"),
            ("overlap", f"{layout.overlap}"),
            ("oversampling", f"{layout.oversampling}"),
        ]

    def _eigenpairs(
        self, mine: list[Subdomain], settings: Settings
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, halo, halo_rows = self._rows, self._decomposition.halo, self._halo_rows
        space = SpectralSpace(
            rows.comm, halo_rows, self._near_null, halo, mine, settings, self._context
        )
        pairs = np.empty(0), np.empty((0, 0))
        with together(rows.comm), single_threaded():
            for subdomain in mine:
                local = halo_rows.principal(subdomain.nodes)
                factor = factorise(local, subdomain.interior, settings.factoring)
                try:
                    pairs = space.eigenpairs(subdomain, local, factor)
                finally:
                    factor.destroy()
        return pairs

    def _index(self, which: Any) -> int:
        if np.ndim(which) == 0:
            if checked_count("The subdomain's number", which, 0) >= self.subdomains:
                raise InputError(
                    f"There is no subdomain {which}: they end at {self.subdomains - 1}."
                )
            return int(which)
        assert self._context.geometry is not None
        points = self._context.geometry.points()
        if np.shape(which) != points.shape[1:]:
            raise InputError(
                f"A point of this mesh has {points.shape[1]} coordinates, not {which}."
            )
        distances = np.append(np.linalg.norm(points - which, axis=1), np.inf)
        nearest = int(distances.argmin())
        label = self.partition.x.array[nearest] if len(points) else 0
        return self._rows.comm.allreduce((distances[nearest], round(label)), op=MPI.MIN)[1]

    def _function(self, name: str, nodes: np.ndarray, values: np.ndarray) -> fem.Function:
        """A Function from values on some halo nodes, or on their unknowns; zero elsewhere."""
        rows, size = self._rows, self._rows.blocks.block_size
        values = np.repeat(values, size) if len(values) == len(nodes) else values
        nodes = self._decomposition.halo.nodes[nodes]
        nodes, values = route(
            rows.comm, owners(rows.offsets, nodes), nodes, values.astype(float).reshape(-1, size)
        )
        function = fem.Function(self._V, name=name)
        function.x.array[: size * rows.owned].reshape(-1, size)[nodes - rows.first] = values
        function.x.scatter_forward()
        return function
