"""Every constant that trades one cost against another, with its reason.

None decides whether an answer is right: the true residual does. ``benchmarks/compare.py`` shows
what a change to them costs.
"""

from __future__ import annotations

# ---- Orderings and factors. ----

# Nodes are joined into blocks of up to so many unknowns. A product of two 4 × 4 blocks takes as
# long as three scalar updates, which pays for the zeros that the blocks store.
TILE_UNKNOWNS = 4
# Dissecting a piece of fewer tiles costs more time than its fill does.
LEAF_TILES = 6
# Only the cuts into so many largest pieces are worth a second search.
CAREFUL_PIECES = 16
# From a separator of so many unknowns on, MUMPS's dense fronts make exact factors faster.
FRONTAL_FROM = 1200
# Below this τ, rounding to single precision would perturb the factors more than dropping does.
SINGLE_FROM = 5e-8
# Factors that prove too loose are made again with τ divided by this, and below the next exactly.
TIGHTENING, TIGHTEST = 100.0, 5e-11
# The factors, ours or MUMPS's, may take this share of the memory that is free.
SHARE_OF_MEMORY = 0.6

# ---- The ladder. ``benchmarks/ladder.py`` times its rungs side by side. ----

# Up to so many unknowns, exact factors cost no more than choosing a τ.
EXACT_UP_TO = 10_000
# Loose factors take the reverse Cuthill-McKee order, which is quickly found. Their τ is steered
# so that they take a / τᵖ multiplications for each entry of B, which is usual for the first τ.
LOOSE_TOLERANCE, SMOOTHER_TOLERANCE, USUAL_WORK = 1e-2, 2e-2, (5.0, 0.7)
# Tight factors would fill that order's band, and take a nested dissection. Their first τ goes by
# the dimension. In 2D they are cheap enough to begin, from this contrast on, with the last number
# over it.
TIGHT_TOLERANCES, HIGH_CONTRAST, LEAK = {2: 1e-6, 3: 1e-4}, 1e5, 1e-4
# By dimension: loose factors do alone while a time step lets errors reach across fewer cells.
SHORT_REACH = {2: 12.0, 3: 8.0}
# A row is diffusive while its skew part is below this share of its symmetric part, which is a grid
# Péclet number of some tenths. The shares of such rows from which multigrid pays, and from which
# the matrix counts as diffusive throughout.
SKEWNESS, PARTLY, MOSTLY = 0.1, 0.1, 0.95
# By order and dimension: the serial share of the interface beyond which overlapping subdomains
# are faster than a Schur complement.
SCHUR_UP_TO = {"rcm": {2: 0.7, 3: 0.7}, "dissection": {2: 2.0, 3: 2.0}}
# By kind of rung and dimension: the time of its set-up and of one iteration, in iterations of loose
# factors, and the iterations of a whole solve.
PRICES = {
    "loose": {2: (15.0, 1.0, 28.0), 3: (19.0, 1.0, 38.0)},
    "multigrid": {2: (26.0, 1.6, 14.0), 3: (30.0, 1.3, 15.0)},
    "tight": {2: (20.0, 1.2, 6.0), 3: (120.0, 2.0, 12.0)},
    "two levels": {2: (92.0, 2.5, 18.0), 3: (220.0, 2.7, 19.0)},
    "direct": {2: (130.0, 7.5, 4.0), 3: (860.0, 12.0, 4.0)},
}
# In 3D the set-up and the iteration of threshold factors go with these powers of 1 / τ.
FILL_POWERS = 0.5, 0.2
# Up to so many unknowns in 3D, MUMPS comes before two levels. It costs more, but never stalls.
DIRECT_UP_TO = 500_000

# ---- Multigrid. ----

# A link is strong if it has this share of the strongest in its row. Aggregates reach one link from
# their root, or two if they would otherwise have fewer unknowns than this; or than the last
# number, where the unknowns come in nodes.
STRENGTH, SMALLEST_AGGREGATE, SMALLEST_OF_NODES = 0.3, 7, 12
# The step of Jacobi's iteration that smooths them, and the least weight that it keeps.
DAMPING, SMALLEST_WEIGHT = 2 / 3, 0.05
# The functions on aggregates have too much energy, so their correction is scaled up.
OVERCORRECTION = 1.3
# The multiplications of a coarse level's smoother, for each entry of its matrix.
COARSE_WORK = 50.0
# A level is the last if it has so few unknowns in all or on each rank, or this share of those of
# the one before.
COARSEST, COARSEST_PER_RANK, STALLED = 1500, 100, 0.75
# Its factors drop only what no contrast makes matter, and may take so many products for each
# entry of B.
COARSE_TOLERANCE, MOST_COARSE_PRODUCTS = 1e-10, 2000
# For a user who gives hypre the coarse levels: its advice for 3D, which does no harm in 2D.
BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.5}

# ---- Preparing the matrix. ----

# A row or column is dense from so many entries on, and so many times the mean. Each costs an
# application of the method in the set-up and three vectors, which bounds their number.
DENSE_LENGTH, DENSE_OVER_MEAN, WIDEST_BORDER = 1000, 20, 32
# On more ranks than these, the default may well come to two levels.
FEW_RANKS = 16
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

# A coarse problem beyond EXACT_UP_TO gets threshold factors, unless they miss a trial by this much.
LARGE_COARSE_TOLERANCE, COARSE_ACCURACY = 1e-7, 1e-2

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
# It ends before any sweep if its first vectors stay below this share of the threshold.
OUT_OF_REACH = 0.05

# ---- When to move on. ----

# GMRES starts slowly, so a rate counts only once this share of a move's cost has been spent; or
# down to the second share, the more hopeless it is; but never before so many iterations.
PATIENCE, LEAST_PATIENCE, FEWEST_SPENT = 0.2, 0.08, 6
# A whole solve, with its trial, gains about so many digits, and takes at least so many iterations.
# The trial and the checks are the last share of them.
DIGITS, FEWEST_ITERATIONS, TRIAL_SHARE = 9.0, 4.0, 0.45
# An iteration with the next stronger variant of a method takes so many times as long.
STRONGER_ITERATION = 1.4
# No method is waited for longer, whatever the next one costs.
MOST_ITERATIONS = 400
# Factors give way beyond so many multiplications for each entry of B. Loose ones are unstable
# beyond so many times their usual work.
MOST_WORK, OVERRUN = 2e4, 10.0
# Factors are kept for a matrix whose rows have changed by less than this.
KEEP_FACTORS_WITHIN = 0.05
# A matrix with a row that has changed by more than this is another problem, and owes nothing to
# the strengthening that the last one needed.
START_OVER_BEYOND = 10.0
