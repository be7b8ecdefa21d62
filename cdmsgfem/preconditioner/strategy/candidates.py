"""The methods that the options leave open for a matrix. Their costs decide among them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from cdmsgfem.errors import InputError
from cdmsgfem.options import Options, selected_method
from cdmsgfem.preconditioner import database, tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.decomposition.local_solver import tightened
from cdmsgfem.preconditioner.methods.amg import has_hypre
from cdmsgfem.preconditioner.settings import CoarseSpace, Factoring, Overlap, Settings
from cdmsgfem.preconditioner.sparse.block_lu import Dropping
from cdmsgfem.preconditioner.strategy.costs import Model, Sizes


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


def candidates(
    options: Options, model: Model, context: Context, is_symmetric: bool
) -> tuple[Settings | None, list[Settings]]:
    """The one that must come first, if any, and the others."""
    method, sizes, geometry = selected_method(options), model.sizes, context.geometry
    if method == "auto" and context.has_options(*database.TWO_LEVEL_SOLVERS):
        method = "msgfem"
    if method in ("msgfem", "schwarz"):
        first, *others = overlapping(options, sizes, context)
        return first, others
    tight = list(_dissected(options, sizes))
    if method == "schur":
        return None, tight

    subspace = "linear" if geometry and geometry.has_linear_subspace else "whole"
    loose = [_loose(options, model, tolerance, "rcm") for tolerance in tuning.LOOSE_TOLERANCES]
    aggregated = [_around(settings, "aggregates", sizes) for settings in loose]
    by_hypre = [_around(settings, subspace, sizes) for settings in loose]
    if subspace == "whole" and sizes.block_size == 1:
        by_hypre = [Settings("amg")]
    if method == "amg":
        first = min(by_hypre, key=lambda settings: model.cost(settings).total)
        return first, [
            *aggregated,
            *(_around(s, "aggregates", sizes) for s in tight[:-1]),
            tight[-1],
        ]
    last = [*overlapping(options, sizes, context), Settings("direct")]
    if len({settings.factoring.dropping.tolerance for settings in tight}) == 1:
        return tight[0], [*tight[1:], *last]
    # Galerkin's method on a continuous subspace is unstable where the velocity dominates.
    cycles = aggregated + by_hypre * (is_symmetric and has_hypre())
    loosest = _loose(options, model, tuning.LOOSEST_TOLERANCE, "given")
    return None, [loosest, *loose, *cycles, *tight, *last]


def _loose(options: Options, model: Model, tolerance: float, ordering: str) -> Settings:
    """One part on each rank, with τ led by the work."""
    sizes = model.sizes
    overlap = options.overlap or (2 if sizes.neighbours > sizes.dimension + 1 else 4)
    dropping = Dropping(tolerance, single=True, aim=sizes.usual_products(tolerance, 3))
    factoring = Factoring(dropping, ordering, sizes.tile)
    schur = Settings("schur", Overlap(sizes.ranks, options.partition), factoring)
    schwarz = Settings("schwarz", replace(schur.layout, overlap=overlap), factoring)
    return min(schur, schwarz, key=lambda settings: model.cost(settings).total)


def _around(smoothing: Settings, subspace: str, sizes: Sizes) -> Settings:
    cycle = {"smoother": smoothing.method, "subspace": subspace, "aggregate": sizes.aggregate}
    return replace(smoothing, method="amg", **cycle)  # type: ignore[arg-type]


def _dissected(options: Options, sizes: Sizes) -> Iterator[Settings]:
    tolerances: tuple[float, ...] = tuning.TIGHT_TOLERANCES
    if (fixed := _fixed_tolerance(options)) is not None:
        tolerances = (fixed,)
    elif sizes.unknowns <= tuning.EXACT_UP_TO and options.local_solver == "auto":
        tolerances = (0.0,)
    layout = Overlap(min(options.subdomains or sizes.ranks, sizes.nodes), options.partition)
    droppings = [Dropping(tolerance, tolerance >= tuning.SINGLE_FROM) for tolerance in tolerances]
    if droppings[-1].single:  # in which a strong contrast can cancel a pivot
        droppings.append(Dropping(tolerances[-1]))
    for dropping in droppings:
        yield Settings("schur", layout, Factoring(dropping, "dissection", sizes.tile))


def overlapping(options: Options, sizes: Sizes, context: Context) -> Iterator[Settings]:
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


def _strengthened(settings: Settings, may_tighten: bool, may_lower: bool) -> Iterator[Settings]:
    def tighter() -> Settings:
        factoring = settings.factoring
        if not (may_tighten and factoring.dropping.tolerance):
            return settings
        dropping = tightened(factoring.dropping)
        return replace(settings, factoring=replace(factoring, dropping=dropping))

    coarse = settings.coarse
    if coarse and coarse.threshold and may_lower and settings.layout.subdomains > 1:
        if coarse.eigensolver == "davidson" and may_tighten:
            yield replace(settings, coarse=replace(coarse, rough=True))
        threshold = coarse.threshold
        while (threshold := threshold / tuning.LOWERING) >= tuning.LOWEST_THRESHOLD:
            yield settings
            settings = replace(tighter(), coarse=replace(coarse, threshold=threshold))
    yield settings
    if may_tighten and settings.factoring.dropping.tolerance:
        yield replace(settings, factoring=Factoring(tile=settings.factoring.tile))


def _fixed_tolerance(options: Options) -> float | None:
    return 0.0 if options.local_solver == "lu" else options.drop_tolerance
