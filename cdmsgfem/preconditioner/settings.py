"""The options, with every choice that the user left open made."""

from __future__ import annotations

from dataclasses import dataclass

from cdmsgfem.errors import InputError
from cdmsgfem.options import Options
from cdmsgfem.preconditioner.decomposition.geometry import Geometry, estimate_dimension
from cdmsgfem.preconditioner.sparse.rows import BlockRows

# Smaller subdomains factorise more cheaply, but overlap more and enlarge the coarse problem.
UNKNOWNS_PER_SUBDOMAIN = {2: 8192, 3: 16000}
# A longer rim has more eigenvalues above the threshold, which bounds the number of nodes too.
FEWEST_NODES, MOST_NODES = 400, 4096
THRESHOLD = 0.5
# From this many unknowns on, memory traffic matters, and factors are stored in single precision.
SINGLE_FROM = 100_000


@dataclass(frozen=True)
class Settings:
    """``fill`` is the level of incomplete local factors, or ``None`` for exact ones.

    ``single`` allows factors in single precision, and ``pivoting`` a fall-back to exact ones.
    ``rough`` ends the eigensolves after the least work that gives a usable coarse space.
    ``half_layer`` puts the cut of ω half a layer beyond its last nodes, and not on them.
    """

    subdomains: int
    partition: str
    overlap: int
    oversampling: int
    coarse_space: str
    threshold: float | None
    eigenvectors: int | None
    energy: str
    eigensolver: str
    fill: int | None
    single: bool
    rough: bool = False
    pivoting: bool = True
    half_layer: bool = False

    @classmethod
    def choose(cls, options: Options, rows: BlockRows, geometry: Geometry | None) -> Settings:
        dimension = geometry.dimension if geometry else estimate_dimension(rows)
        dimension = max(dimension, 2)
        nodes, block_size = int(rows.offsets[-1]), rows.blocks.block_size
        size = min(max(UNKNOWNS_PER_SUBDOMAIN[dimension] // block_size, FEWEST_NODES), MOST_NODES)
        subdomains = options.subdomains or max(round(nodes / size), rows.comm.size)

        # The rows of DG on simplices reach across faces only, which makes thin layers.
        thin = geometry is None and neighbour_count(rows) <= dimension + 1
        layers = dimension if thin else 1
        spectral = options.coarse_space == "spectral"
        threshold = options.threshold
        if spectral and threshold is None and options.eigenvectors is None:
            threshold = THRESHOLD
        return cls(
            subdomains=min(subdomains, nodes),
            partition=options.partition,
            overlap=options.overlap or 2 * layers,
            oversampling=2 * layers if options.oversampling is None else options.oversampling,
            coarse_space=options.coarse_space,
            threshold=threshold,
            eigenvectors=options.eigenvectors,
            energy=options.energy or "matrix",
            eigensolver=options.eigensolver,
            fill=fill_level(rows) if options.local_solver == "ilu" else None,
            single=options.local_solver != "lu" and nodes * block_size >= SINGLE_FROM,
            # Two subdomains then share 2 × overlap cells, as the paper's continuous ones do.
            half_layer=options.energy == "form" and geometry is not None and not geometry.cellwise,
        )

    @classmethod
    def incomplete(cls, rows: BlockRows) -> Settings:
        """One level, with a large subdomain on each rank and layers from the matrix's rows."""
        fill = fill_level(rows)
        return cls(
            subdomains=rows.comm.size,
            partition="graph",
            overlap=2 + fill // 2,
            oversampling=0,
            coarse_space="none",
            threshold=None,
            eigenvectors=None,
            energy="matrix",
            eigensolver="davidson",
            fill=fill,
            single=True,
            pivoting=False,
        )

    def __str__(self) -> str:
        factors = "LU" if self.fill is None else f"ILU({self.fill})"
        if self.coarse_space == "none":
            return f"one level, {factors}"
        if self.coarse_space == "pou":
            return f"two levels, {factors}, partition-of-unity coarse space"
        size = f"λ > {self.threshold:g}" if self.threshold else f"{self.eigenvectors} eigenvectors"
        eigensolver = "rough " * self.rough + self.eigensolver
        return f"two levels, {factors}, {eigensolver}, {self.energy} energy, {size}"


def check_needs(options: Options, has_geometry: bool, has_neumann: bool) -> None:
    """Refuse options that need more than the caller has given."""
    if options.partition == "boxes" and not has_geometry:
        raise InputError(
            "partition='boxes' needs coordinates, which a bare matrix lacks: use "
            "partition='graph', or cdmsgfem.LinearProblem."
        )
    if options.energy == "form" and options.coarse_space == "spectral" and not has_neumann:
        raise InputError(
            "energy='form' needs a UFL form: pass it as cdmsgfem.LinearProblem(..., energy=form), "
            "or use energy='matrix'."
        )


def neighbour_count(rows: BlockRows) -> float:
    """The mean number of other nodes in a row."""
    return rows.comm.allreduce(rows.blocks.index.nnz) / max(rows.offsets[-1], 1) - 1


def fill_level(rows: BlockRows) -> int:
    """A level of fill that gives some 30 blocks in a row of the factors, in three dimensions."""
    neighbours = neighbour_count(rows)
    return 6 if neighbours <= 4 else 3 if neighbours <= 8 else 2 if neighbours <= 20 else 1
