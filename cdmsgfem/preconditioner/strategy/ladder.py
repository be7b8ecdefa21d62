"""The methods that the options leave open for a matrix, in the order in which they are tried."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from cdmsgfem.errors import InputError
from cdmsgfem.options import Options, selected_method
from cdmsgfem.preconditioner import database, tuning
from cdmsgfem.preconditioner.context import Context
from cdmsgfem.preconditioner.decomposition.local_solver import tightened
from cdmsgfem.preconditioner.settings import CoarseSpace, Factoring, Overlap, Settings
from cdmsgfem.preconditioner.sparse.block_lu import Dropping
from cdmsgfem.preconditioner.strategy.traits import Traits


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


def ladder(options: Options, traits: Traits, context: Context) -> list[Settings]:
    """Loose factors, multigrid, tight factors, two levels and MUMPS, less what would be in vain."""
    method = selected_method(options)
    if method == "auto" and context.has_options(*database.TWO_LEVEL_SOLVERS):
        method = "msgfem"
    if method in ("msgfem", "schwarz"):
        return list(overlapping(options, traits, context))
    tight = list(_dissected(options, traits))
    if method == "schur":
        return tight
    if method == "amg":
        cycles = [_around(settings, "aggregates") for settings in tight[:-1]]
        return [_multigrid(options, traits), *cycles, tight[-1]]
    two_levels, direct = list(overlapping(options, traits, context)), Settings("direct")
    if len({settings.factoring.dropping.tolerance for settings in tight}) == 1:
        return [*tight, *two_levels, direct]
    if traits.serial_share > tuning.SCHUR_UP_TO["dissection"][traits.dimension]:
        tight = []
    elif traits.dimension == 3:  # where the next tighter factors cost as much as exact ones
        tight = [tight[0], _around(tight[0], "aggregates")]
        tight += [direct] * (traits.unknowns <= tuning.DIRECT_UP_TO)
    return [*_on_loose_factors(options, traits), *tight, *two_levels, direct]


def _on_loose_factors(options: Options, traits: Traits) -> list[Settings]:
    loose = _loose(options, traits, tuning.LOOSE_TOLERANCE)
    cycle, is_short = (
        _around(loose, "aggregates"),
        traits.reach < tuning.SHORT_REACH[traits.dimension],
    )
    is_diffusive = traits.diffusive > tuning.MOSTLY
    if traits.dimension == 2:  # where tight factors are cheap, unless they have much to resolve
        if is_short:
            return [loose]
        is_stiff = traits.has_linear_subspace or traits.contrast > tuning.HIGH_CONTRAST
        return [_multigrid(options, traits)] if is_diffusive and is_stiff else []
    if is_diffusive:
        return [loose] * is_short + [_multigrid(options, traits)]
    # Aggregates of DG's or a higher degree's unknowns help less, and so wait until they are needed.
    if traits.diffusive > tuning.PARTLY and not (is_short or traits.has_linear_subspace):
        return [cycle]
    return [loose, cycle]


def _multigrid(options: Options, traits: Traits) -> Settings:
    # Galerkin's method on the linear elements is unstable where the velocity dominates.
    if traits.diffusive <= tuning.MOSTLY:
        return _around(_loose(options, traits, tuning.LOOSE_TOLERANCE), "aggregates")
    subspace = "linear" if traits.has_linear_subspace else "aggregates"
    return _around(_loose(options, traits, tuning.SMOOTHER_TOLERANCE), subspace)


def _loose(options: Options, traits: Traits, tolerance: float) -> Settings:
    """One part on each rank, with τ led by the work that is usual for it."""
    at_one, power = tuning.USUAL_WORK
    aim = math.sqrt(traits.tile) * at_one / tolerance**power  # tiles multiply zeros too
    factoring = Factoring(Dropping(tolerance, single=True, aim=aim), "rcm", traits.tile)
    layout = Overlap(traits.ranks, options.partition)
    if traits.serial_share <= tuning.SCHUR_UP_TO["rcm"][traits.dimension]:
        return Settings("schur", layout, factoring)
    overlap = options.overlap or (2 if traits.neighbours > traits.dimension + 1 else 4)
    return Settings("schwarz", replace(layout, overlap=overlap), factoring)


def _around(smoothing: Settings, subspace: str) -> Settings:
    return replace(smoothing, method="amg", smoother=smoothing.method, subspace=subspace)


def _dissected(options: Options, traits: Traits) -> Iterator[Settings]:
    loosest = tuning.TIGHT_TOLERANCES[traits.dimension]
    if traits.dimension == 2 and traits.contrast > tuning.HIGH_CONTRAST:
        # What is dropped on a conducting island must be less than what leaks from it.
        loosest = tuning.LEAK / traits.contrast
    tighter = [loosest / tuning.TIGHTENING**k for k in range(3)]
    tolerances: tuple[float, ...] = (*(each for each in tighter if each >= tuning.TIGHTEST), 0.0)
    if (fixed := _fixed_tolerance(options)) is not None:
        tolerances = (fixed,)
    elif traits.unknowns <= tuning.EXACT_UP_TO and options.local_solver == "auto":
        tolerances = (0.0,)
    layout = Overlap(min(options.subdomains or traits.ranks, traits.nodes), options.partition)
    droppings = [Dropping(tolerance, tolerance >= tuning.SINGLE_FROM) for tolerance in tolerances]
    if droppings[-1].single:  # in which a strong contrast can cancel a pivot
        droppings.append(Dropping(tolerances[-1]))
    for dropping in droppings:
        yield Settings("schur", layout, Factoring(dropping, "dissection", traits.tile))


def overlapping(options: Options, traits: Traits, context: Context) -> Iterator[Settings]:
    """One or two levels on overlapping subdomains: as the options say, and then ever stronger."""
    geometry, fixed = context.geometry, _fixed_tolerance(options)
    dimension = traits.dimension
    size = tuning.UNKNOWNS_PER_SUBDOMAIN[dimension] // traits.block_size
    size = min(max(size, tuning.FEWEST_NODES), tuning.MOST_NODES)
    one_level = options.method == "schwarz"
    count = traits.ranks if one_level else max(round(traits.nodes / size), traits.ranks)
    # The rows of DG on simplices reach across faces only, which makes thin layers.
    layers = 2 * (dimension if geometry is None and traits.neighbours <= dimension + 1 else 1)
    count, oversampling = min(options.subdomains or count, traits.nodes), layers
    if one_level:
        share = round(tuning.OVERLAP_SHARE * (traits.nodes / count) ** (1 / dimension))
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
        traits.tile,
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
