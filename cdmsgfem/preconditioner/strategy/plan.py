"""The methods to try on a matrix, from the cheapest that may work to the strongest."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from cdmsgfem.errors import InputError
from cdmsgfem.options import Options, selected_method
from cdmsgfem.preconditioner import database, tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.decomposition.geometry import Geometry
from cdmsgfem.preconditioner.decomposition.local_solver import tightened
from cdmsgfem.preconditioner.methods.amg import has_hypre
from cdmsgfem.preconditioner.settings import CoarseSpace, Factoring, Overlap, Settings
from cdmsgfem.preconditioner.sparse.block_lu import Dropping
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.preconditioner.strategy.preparation import PreparedMatrix
from cdmsgfem.preconditioner.strategy.statistics import estimate_dimension
from cdmsgfem.runtime.limits import spare_memory


class Stage(NamedTuple):
    """A method, and how long to wait for it if there is another. ``why`` explains an odd start."""

    settings: Settings
    allowance: tuning.Allowance
    why: str = ""


@dataclass(frozen=True)
class Sizes:
    """What the choices need to know of a matrix's graph. ``neighbours`` is the mean number of
    other nodes in a row, and ``room`` the bytes free for each entry of the matrix.
    """

    nodes: int
    block_size: int
    ranks: int
    dimension: int
    neighbours: float
    interface: int
    room: float

    @classmethod
    def of(cls, rows: BlockRows, geometry: Geometry | None) -> Sizes:
        """Collective."""
        comm, nodes = rows.comm, int(rows.offsets[-1])
        entries = max(comm.allgather(rows.blocks.values.size))
        return cls(
            nodes=nodes,
            block_size=rows.block_size,
            ranks=comm.size,
            dimension=max(geometry.dimension, 2) if geometry else estimate_dimension(rows),
            neighbours=comm.allreduce(rows.blocks.index.nnz) / max(nodes, 1) - 1,
            interface=comm.allreduce(len(rows.ghosts)) * rows.block_size,
            room=tuning.SHARE_OF_MEMORY * spare_memory(comm) / max(entries, 1),
        )

    @property
    def unknowns(self) -> int:
        return self.nodes * self.block_size

    @property
    def tile(self) -> int:
        return max(tuning.TILE_UNKNOWNS // self.block_size, 1)


def check_needs(options: Options, context: Context) -> None:
    """Refuse options that need more than the caller, or PETSc, has."""
    if options.partition == "boxes" and context.geometry is None:
        raise InputError(
            "partition='boxes' needs coordinates, which a bare matrix lacks: use "
            "partition='graph', or cdmsgfem.LinearProblem."
        )
    if options.energy == "form" and options.coarse_space == "spectral" and not context.neumann:
        raise InputError(
            "energy='form' needs a UFL form: pass it as cdmsgfem.LinearProblem(..., energy=form), "
            "or use energy='matrix'."
        )
    if options.method == "amg" and not has_hypre():
        raise InputError(
            "method='amg' needs hypre, which this PETSc lacks: use method='auto', or the PETSc "
            "of conda-forge."
        )


def plan(options: Options, prepared: PreparedMatrix, context: Context) -> list[Stage]:
    """The stages, in the order of their use. Collective."""
    method, rows = selected_method(options), prepared.operator.rows()
    sizes = Sizes.of(rows, context.geometry)
    if method == "auto" and context.has_options(*database.TWO_LEVEL_SOLVERS):
        method = "msgfem"
    if method == "auto":
        stages = list(_automatic(options, sizes, prepared, context))
    elif method == "schur":
        stages = list(_schur(options, sizes, budgeted=False))
    elif method == "amg":
        stages = [Stage(Settings("amg"), tuning.MULTIGRID)]
    else:
        stages = list(overlapping(options, sizes, context))
    if prepared.has_zero_pivots:
        direct = Stage(Settings("direct"), tuning.NEARLY_EXACT, "the diagonal has zeros")
        return [direct, *(stage for stage in stages if stage.settings.method != "direct")]
    return stages


def _automatic(
    options: Options, sizes: Sizes, prepared: PreparedMatrix, context: Context
) -> Iterator[Stage]:
    why_not_schur = ""
    if sizes.ranks > tuning.MOST_PARTS[sizes.dimension]:
        why_not_schur = "there are many ranks"
    elif sizes.interface > max(
        tuning.LARGEST_INTERFACE_SHARE * sizes.unknowns, tuning.SMALL_INTERFACE
    ):
        why_not_schur = "the interface is large"
    statistics, planar = prepared.statistics, sizes.dimension == 2
    may_choose = _fixed_tolerance(options) is None and sizes.unknowns > tuning.EXACT_UP_TO
    dominant = may_choose and statistics.dominance() > tuning.DOMINANCE

    symmetric = may_choose and not dominant and statistics.asymmetry() < tuning.ASYMMETRY
    # Multigrid coarsens the unknowns of one DG cell, or of several species, poorly.
    suits_multigrid = symmetric and sizes.block_size == 1 and has_hypre()
    multigrid = [Stage(Settings("amg"), tuning.MULTIGRID)] if suits_multigrid else []
    schur = [] if why_not_schur else list(_schur(options, sizes, budgeted=True))

    if planar:
        if dominant:
            loose = _loose(options, sizes, tuning.DOMINANT_TOLERANCE, why_not_schur)
            yield Stage(loose, tuning.DOMINANT)
        yield from (*schur, *multigrid)
    else:
        large = multigrid and sizes.unknowns >= tuning.MULTIGRID_FROM
        if may_choose and not large and (dominant or symmetric or sizes.tile > 1 or why_not_schur):
            yield Stage(_loose(options, sizes, tuning.LOOSE_TOLERANCE, why_not_schur), tuning.LOOSE)
        yield from (*multigrid, *schur)
    first, *others = overlapping(options, sizes, context)
    yield from (first._replace(why=why_not_schur), *others)
    yield Stage(Settings("direct"), tuning.NEARLY_EXACT)


def _loose(options: Options, sizes: Sizes, tolerance: float, why_not_schur: str) -> Settings:
    """One part on each rank, in the order that costs the least to find."""
    dropping, loosest = _dropping(tolerance, sizes), tuning.LOOSENING * tuning.LOOSE_TOLERANCE
    dropping = replace(dropping, aim=min(dropping.fill / 2, tuning.LOOSE_FILL), loosest=loosest)
    factoring = Factoring(dropping, "rcm", sizes.tile)
    if why_not_schur or sizes.ranks > tuning.REPLICATED_UP_TO:
        overlap = options.overlap or (2 if sizes.neighbours > sizes.dimension + 1 else 4)
        return Settings("schwarz", Overlap(sizes.ranks, options.partition, overlap), factoring)
    return Settings("schur", Overlap(sizes.ranks, options.partition), factoring)


def _schur(options: Options, sizes: Sizes, budgeted: bool) -> Iterator[Stage]:
    fixed, planar = _fixed_tolerance(options), sizes.dimension == 2
    tolerances: tuple[float, ...] = tuning.PLANAR_TOLERANCES
    if fixed is not None:
        tolerances = (fixed,)
    elif sizes.unknowns <= tuning.EXACT_UP_TO and options.local_solver == "auto":
        tolerances = (0.0,)
    elif not planar:
        tiled = sizes.tile > 1
        tolerances = tuning.SPATIAL_TILED_TOLERANCES if tiled else tuning.SPATIAL_TOLERANCES
    if not budgeted and fixed is None and tolerances[-1]:
        tolerances += (0.0,)
    layout = Overlap(min(options.subdomains or sizes.ranks, sizes.nodes), options.partition)
    allowance = tuning.NEARLY_EXACT if planar else tuning.SPATIAL
    for tolerance in tolerances:
        dropping = _dropping(tolerance, sizes)
        if budgeted and fixed is None:
            dropping = replace(dropping, work=tuning.MOST_WORK)
        settings = Settings("schur", layout, Factoring(dropping, "dissection", sizes.tile))
        yield Stage(settings, tuning.LAST_RESORT if fixed else allowance)


def overlapping(options: Options, sizes: Sizes, context: Context) -> Iterator[Stage]:
    """One or two levels on overlapping subdomains: as the options say, and then ever stronger."""
    geometry, fixed = context.geometry, _fixed_tolerance(options)
    dimension = sizes.dimension
    size = tuning.UNKNOWNS_PER_SUBDOMAIN[dimension] // sizes.block_size
    size = min(max(size, tuning.FEWEST_NODES), tuning.MOST_NODES)
    one_level = options.method == "schwarz"
    count = sizes.ranks if one_level else max(round(sizes.nodes / size), sizes.ranks)
    # The rows of DG on simplices reach across faces only, which makes thin layers.
    layers = 2 * (dimension if geometry is None and sizes.neighbours <= dimension + 1 else 1)
    count, oversampling = min(options.subdomains or count, sizes.nodes), layers
    if one_level:
        share = round(tuning.OVERLAP_SHARE * (sizes.nodes / count) ** (1 / dimension))
        layers, oversampling = min(max(layers, share), tuning.WIDEST_OVERLAP), 0
    layout = Overlap(
        subdomains=count,
        partition=options.partition,
        overlap=options.overlap or layers,
        oversampling=oversampling if options.oversampling is None else options.oversampling,
        by_vertices=True,
        # Two subdomains then share 2 × overlap cells, as the paper's continuous ones do.
        half_layer=options.energy == "form" and geometry is not None and not geometry.cellwise,
    )

    tolerance = tuning.SUBDOMAIN_TOLERANCE[dimension] if fixed is None else fixed
    chosen = fixed is None and options.local_solver == "auto"
    factoring = Factoring(
        Dropping(tolerance, tolerance >= tuning.SINGLE_FROM),
        "rcm" if dimension == 3 and tolerance >= tuning.SUBDOMAIN_TOLERANCE[3] else "dissection",
        sizes.tile,
        tuning.SUBDOMAIN_ACCURACY[dimension] if chosen else None,
    )
    coarse = None
    if options.coarse_space != "none" and not one_level:
        is_open = options.coarse_space == "spectral" and options.eigenvectors is None
        threshold = (options.threshold or tuning.THRESHOLD) if is_open else None
        energy, vectors = options.energy or "matrix", options.eigenvectors
        coarse = CoarseSpace(options.coarse_space, threshold, vectors, energy, options.eigensolver)
    settings = Settings("msgfem" if coarse else "schwarz", layout, factoring, coarse)
    yield from _strengthened(settings, fixed is None, options.threshold is None)


def _strengthened(settings: Settings, may_tighten: bool, may_lower: bool) -> Iterator[Stage]:
    def tighter() -> Settings:
        factoring = settings.factoring
        if not (may_tighten and factoring.dropping.tolerance):
            return settings
        dropping = tightened(factoring.dropping)
        return replace(settings, factoring=replace(factoring, dropping=dropping))

    coarse = settings.coarse
    if coarse and coarse.threshold and may_lower and settings.layout.subdomains > 1:
        if coarse.eigensolver == "davidson" and may_tighten:
            yield Stage(replace(settings, coarse=replace(coarse, rough=True)), tuning.TWO_LEVELS)
        threshold = coarse.threshold
        while (threshold := threshold / tuning.LOWERING) >= tuning.LOWEST_THRESHOLD:
            yield Stage(settings, tuning.TWO_LEVELS)
            settings = replace(tighter(), coarse=replace(coarse, threshold=threshold))
    yield Stage(settings, tuning.LAST_RESORT)
    if may_tighten and settings.factoring.dropping.tolerance:
        exact = Factoring(tile=settings.factoring.tile)
        yield Stage(replace(settings, factoring=exact), tuning.LAST_RESORT)


def _fixed_tolerance(options: Options) -> float | None:
    return 0.0 if options.local_solver == "lu" else options.drop_tolerance


def _dropping(tolerance: float, sizes: Sizes) -> Dropping:
    """In the precision that τ needs, and within the memory."""
    single = tolerance >= tuning.SINGLE_FROM
    return Dropping(tolerance, single, fill=sizes.room / (4.5 if single else 8.5))
