"""Every constant that trades one cost against another, with its reason.

None decides whether an answer is right: the true residual does. ``benchmarks/compare.py`` shows
what a change to them costs.
"""

from __future__ import annotations

from typing import NamedTuple

# ---- Orderings and factors. ----

# Nodes are joined into blocks of up to so many unknowns. A product of two 4 × 4 blocks takes as
# long as three scalar updates, which pays for the zeros that the blocks store.
TILE_UNKNOWNS = 4
# Dissecting a piece of fewer tiles costs more time than its fill does.
LEAF_TILES = 6
# From a separator of so many unknowns on, MUMPS's dense fronts make exact factors faster.
FRONTAL_FROM = 1200
# Below this τ, rounding to single precision would perturb the factors more than dropping does.
SINGLE_FROM = 5e-8
# Factors that prove too loose are made again with τ divided by this, and below the next exactly.
TIGHTENING, TIGHTEST = 100.0, 5e-11
# The factors, ours or MUMPS's, may take this share of the memory that is free.
SHARE_OF_MEMORY = 0.6

# ---- The drop tolerances that the default tries, in turn. ----

# In 2D nested dissection has little fill to drop, so nearly exact factors cost the least in all.
PLANAR_TOLERANCES = (1e-6, 1e-10)
# In 3D the work grows fast as τ falls. Tiles keep more than τ asks for, and so start looser.
SPATIAL_TOLERANCES = (2e-5, 1e-6, 1e-7, 1e-9)
SPATIAL_TILED_TOLERANCES = (3e-4, 2e-5, 3e-7, 3e-9)
# Before those, where dissecting would take as long as the rest: reverse Cuthill-McKee. If its fill
# passes so many times the matrix, τ rises by at most the last factor.
LOOSE_TOLERANCE, LOOSE_FILL, LOOSENING = 1e-3, 19.0, 100.0
# A mass matrix or reaction that adds this share to the diagonal makes the fill decay in any order.
DOMINANCE, DOMINANT_TOLERANCE = 1e-2, 1e-4
# Beyond so many multiplications for each entry of the matrix, two levels are the cheaper method.
MOST_WORK = 150_000.0
# Up to so many unknowns, exact factors cost no more than choosing a τ.
EXACT_UP_TO = 10_000

# ---- The choice of method. ----

# Up to so many parts, each rank factorises the whole interface faster than MUMPS does together.
REPLICATED_UP_TO = 8
# Beyond so many ranks, by dimension, the interface's factors outweigh the eigenproblems.
MOST_PARTS = {2: 32, 3: 16}
# So they do if the interface has this share of the unknowns, and at least so many.
LARGEST_INTERFACE_SHARE, SMALL_INTERFACE = 0.2, 20_000
# B counts as nearly symmetric below this asymmetry, which is a grid Péclet number of about 0.3.
ASYMMETRY = 0.03
# From so many unknowns on, multigrid beats loose factors on such a matrix in 3D; below, it follows
# them. In 2D it is the slower at any size, and follows the tight ones.
MULTIGRID_FROM = 1_000_000
# hypre's advice for 3D, which does no harm in 2D.
BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.5}
# Species count as in fast exchange if their diagonal block, scaled, has an eigenvalue below this.
FAST_EXCHANGE = 0.02

# ---- One level and two. ----

# The rate of one level goes with the overlap's share of a subdomain's width. Each layer is a round
# of messages, which bounds their number.
OVERLAP_SHARE, WIDEST_OVERLAP = 0.15, 16
# Smaller subdomains factorise more cheaply, but overlap more and enlarge the coarse problem.
UNKNOWNS_PER_SUBDOMAIN = {2: 8192, 3: 16000}
# A longer rim has more eigenvalues above the threshold, which bounds the number of nodes too.
FEWEST_NODES, MOST_NODES = 400, 4096
# The paper's λ > 2 is too few vectors for closed streamlines. A slow solve lowers this one too.
THRESHOLD, LOWERING, LOWEST_THRESHOLD = 0.5, 4.0, 0.02
# The local factors' τ, by dimension, and the mean error on a smooth vector at which they tighten.
# In 3D that costs several times the first factors, and so waits for a plainer sign.
SUBDOMAIN_TOLERANCE, SUBDOMAIN_ACCURACY = {2: 1e-6, 3: 1e-4}, {2: 0.3, 3: 0.6}

# Davidson's first block, for an accurate and for a rough space. The kernels take 8 columns at once.
BLOCK, ROUGH_BLOCK = 8, 16
# The smoother's band holds most of a harmonic vector's energy. The shift makes it definite.
BAND_LAYERS, BAND_SHIFT, BAND_TOLERANCE = 3, 1e-6, 1e-4
# A space from fewer sweeps can be worse than none.
FEWEST_SWEEPS, MOST_SWEEPS = 2, 12
# A Ritz value has settled when a sweep raises it by less than this factor.
SETTLED = 1.25
# A rough iteration ends after one sweep if the wanted vectors are at most this share of the space,
# and have grown by at most this factor. Closed streamlines double them, and need accurate ones.
UNSATURATED, GROWTH = 0.7, 1.85

# ---- When to strengthen. ----


class Allowance(NamedTuple):
    """After ``warm_up`` iterations, a method is given up if its rate projects more than ``fixed``
    iterations and ``per_digit`` for each digit. That is about what the next method would cost.

    At a high contrast the residual rests at first, even as the error falls. Up to ``plateau``
    iterations before it has halved do not count.
    """

    warm_up: float
    fixed: float
    per_digit: float
    plateau: int = 0


NEARLY_EXACT = Allowance(4, 10, 2)
DOMINANT = Allowance(4, 6, 3)
LOOSE = Allowance(12, 20, 7)
SPATIAL = Allowance(24, 24, 9, plateau=8)
MULTIGRID = Allowance(8, 12, 5, plateau=8)
TWO_LEVELS = Allowance(15, 8, 4, plateau=25)
# Where the user has fixed the coarse space, tighter factors seldom help, and a restart harms.
LAST_RESORT = Allowance(100, 100, 60, plateau=25)
# Factors are kept for a matrix whose rows have changed by less than this, until they have cost so
# many more iterations than fresh ones, which is what making them again costs.
KEEP_FACTORS_WITHIN, REFACTORING_ITERATIONS = 0.05, 8
# A matrix with a row that has changed by more than this is another problem, and owes nothing to
# the strengthening that the last one needed.
START_OVER_BEYOND = 10.0
# A PC in a foreign Krylov method cannot change during the solve, so it tries so many digits first.
TRIAL_REDUCTION = 1e-4
