"""What each method is predicted to cost on the slowest rank, and in how many iterations.

Work is counted, never timed, so that a run repeats itself. Its unit is about the time in which a
core reads one entry of a sparse matrix.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.decomposition.geometry import Geometry
from cdmsgfem.preconditioner.settings import Settings
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.preconditioner.strategy.statistics import estimate_dimension
from cdmsgfem.runtime.limits import spare_memory


@dataclass(frozen=True)
class Sizes:
    """What the choices know of a matrix.

    ``entries`` and ``free_bytes`` are one rank's. ``neighbours`` is the mean number of other
    nodes in a row, and ``interface`` the number of unknowns that touch another rank.
    """

    nodes: int
    block_size: int
    ranks: int
    dimension: int
    neighbours: float
    interface: int
    entries: int
    free_bytes: float
    has_linear_subspace: bool

    @classmethod
    def of(cls, rows: BlockRows, geometry: Geometry | None) -> Sizes:
        """Collective."""
        comm, nodes = rows.comm, int(rows.offsets[-1])
        return cls(
            nodes=nodes,
            block_size=rows.block_size,
            ranks=comm.size,
            dimension=max(geometry.dimension, 2) if geometry else estimate_dimension(rows),
            neighbours=comm.allreduce(rows.blocks.index.nnz) / max(nodes, 1) - 1,
            interface=comm.allreduce(len(rows.ghosts)) * rows.block_size,
            entries=max(comm.allreduce(rows.blocks.values.size, op=max), 1),
            free_bytes=tuning.SHARE_OF_MEMORY * spare_memory(comm),
            has_linear_subspace=geometry is not None and geometry.has_linear_subspace,
        )

    @property
    def unknowns(self) -> int:
        return self.nodes * self.block_size

    @property
    def tile(self) -> int:
        return max(tuning.TILE_UNKNOWNS // self.block_size, 1)

    @property
    def row_length(self) -> float:
        return max(self.neighbours + 1, 1) * self.block_size

    def usual_products(self, tolerance: float, dimension: int) -> float:
        """Those of threshold factors, for each entry of the matrix. Tiles multiply zeros too."""
        at_one, power = tuning.PRODUCTS[dimension]
        return math.sqrt(self.tile) * at_one / tolerance**power

    @property
    def messages(self) -> float:
        """The work of one pass up and down the tree of the ranks."""
        return tuning.MESSAGES * math.log2(self.ranks)

    @property
    def serial_share(self) -> float:
        """The unknowns of the interface that are eliminated one after another, over a rank's."""
        return 1.3 * self.interface / max(self.unknowns, 1) * self.ranks ** (1 - 1 / self.dimension)

    @property
    def aggregate(self) -> int:
        """So many unknowns in each make exact coarse factors cost a few iterations."""
        affordable = tuning.COARSE_UNKNOWNS * self.entries ** (
            1 / 2 if self.dimension == 3 else 2 / 3
        )
        return max(tuning.SMALLEST_AGGREGATE, round(self.unknowns / affordable))


class Cost(NamedTuple):
    """The work of the ``setup`` and of one ``iteration``, the ``iterations`` of a whole solve, and
    the ``memory`` in bytes.
    """

    setup: float
    iteration: float
    iterations: float
    memory: float = 0.0

    @property
    def total(self) -> float:
        return self.setup + self.iteration * self.iterations


@dataclass(frozen=True)
class Model:
    """Threshold factors take the products ``density`` × a power of τ for each entry of the matrix,
    and need iterations in proportion to ``reach`` × another. The reach is the number of unknowns
    across which an error spreads. Both numbers begin as guesses, and are then measured.
    """

    sizes: Sizes
    reach: float
    density: float = 1.0

    @classmethod
    def guessed(cls, sizes: Sizes, dominance: float, is_symmetric: bool) -> Model:
        """A flow carries errors out of the domain, and a dominant diagonal damps them."""
        across = sizes.unknowns ** (1 / sizes.dimension)
        stiffness = tuning.STIFFNESS if is_symmetric and sizes.has_linear_subspace else 1.0
        across *= stiffness * (sizes.dimension - 1) if is_symmetric else 0.4
        return cls(sizes, min(across, 1 / math.sqrt(max(dominance, 1e-30))), stiffness)

    def having_taken(self, products: float, tolerance: float) -> Model:
        """The model in which factors of this τ take so many products for each entry."""
        guess = replace(self, density=1.0).products(tolerance)
        return replace(self, density=max(products / guess, 0.01))

    def needing(self, iterations: float, tolerance: float) -> Model:
        """The model in which factors of this τ need so many iterations."""
        slow = max(iterations - tuning.FEWEST_ITERATIONS, 0.5)
        return replace(self, reach=slow / _iterations_per_reach(tolerance))

    def products(self, tolerance: float) -> float:
        """The multiplications of a rank's interior factors, for each entry of the matrix."""
        sizes, d = self.sizes, self.sizes.dimension
        separator = sizes.block_size * (sizes.nodes / sizes.ranks) ** (1 - 1 / d)
        exact = max(self.density, 1) * max(20 * separator**3 / sizes.entries, 1)
        return min(self.density * sizes.usual_products(tolerance, d), exact) if tolerance else exact

    def cost(self, settings: Settings) -> Cost:
        """That of a method that is built from nothing."""
        sizes = self.sizes
        entries, d = sizes.entries, sizes.dimension
        krylov = tuning.MATRIX_PRODUCT * entries + tuning.KRYLOV * entries / sizes.row_length
        krylov += sizes.messages
        if settings.method == "amg":
            return self._multigrid(settings, krylov)
        if settings.method == "msgfem":
            return self._two_levels(settings, krylov)
        dropping, ordering = settings.factoring.dropping, settings.factoring.ordering
        products, tolerance = self.products(dropping.tolerance), dropping.tolerance
        if dropping.aim < math.inf:  # τ then gives way, and the work stays
            products, tolerance = (
                dropping.aim,
                tolerance * self.density ** (1 / tuning.PRODUCTS[3][1]),
            )
        iterations = tuning.FEWEST_ITERATIONS + self.reach * _iterations_per_reach(tolerance)
        # Rows next to a cut fill more. Overlapping subdomains have them twice, and cut the error.
        dearer = tuning.INTERFACE_WORK[d if ordering == "dissection" else 3]
        more = sizes.serial_share
        setup = tuning.ORDERING[ordering] * entries / sizes.block_size**2
        if settings.method == "schwarz":
            dearer, more = 1.0, settings.layout.overlap * sizes.interface / max(sizes.unknowns, 1)
            setup, iterations = setup + tuning.OVERLAP * entries, 1.2 * iterations
        stored = (
            entries * max(2 * math.sqrt(products / sizes.row_length), 1) * (1 + dearer**0.5 * more)
        )
        width = 1 if dropping.single else 2
        setup += width * (tuning.PRODUCT * products * entries * (1 + dearer * more))
        setup += tuning.FILL * (stored + 2 * entries)
        return Cost(setup, krylov + width * tuning.SWEEP * stored, iterations, 4.5 * width * stored)

    def _two_levels(self, settings: Settings, krylov: float) -> Cost:
        """The work goes with the fill, and the local factors lose what they do on a subdomain."""
        d, tolerance = self.sizes.dimension, settings.factoring.dropping.tolerance
        dearer = 0.3 + 0.7 * self.density if d == 3 else 1.0
        dearer *= math.sqrt(self.products(tolerance) / self.products(tuning.SUBDOMAIN_TOLERANCE[d]))
        setup, iteration = (work * dearer * self.sizes.entries for work in tuning.TWO_LEVELS[d])
        reach = self.reach / settings.layout.subdomains ** (1 / d)
        iterations = tuning.TWO_LEVEL_ITERATIONS + reach * _iterations_per_reach(tolerance)
        return Cost(setup, krylov + iteration, iterations)

    def _multigrid(self, settings: Settings, krylov: float) -> Cost:
        sizes, iterations = self.sizes, tuning.MULTIGRID_ITERATIONS
        setup, cycle = (work * sizes.entries for work in tuning.CYCLES[settings.subspace])
        if settings.smoother is None:
            return Cost(setup, krylov + cycle, iterations)
        if settings.subspace == "aggregates":
            iterations = tuning.PER_AGGREGATE_WIDTH * sizes.aggregate ** (1 / sizes.dimension)
            iterations *= tuning.STIFFNESS if sizes.has_linear_subspace else 1.0
            cycle += sizes.messages
        smoother = self.cost(settings.smoothing())
        # Tight factors come only after a cycle has failed, which then adds nothing to them.
        if settings.factoring.ordering == "rcm":
            iterations = (
                smoother.iterations * iterations / math.hypot(iterations, smoother.iterations)
            )
        else:
            iterations = smoother.iterations
        return Cost(setup + smoother.setup, cycle + smoother.iteration, iterations, smoother.memory)


def _iterations_per_reach(tolerance: float) -> float:
    at_one, power = tuning.ITERATIONS
    return at_one * tolerance**power
