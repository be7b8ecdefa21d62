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
# From a separator of so many unknowns on, MUMPS's dense fronts make exact factors faster.
FRONTAL_FROM = 1200
# Below this τ, rounding to single precision would perturb the factors more than dropping does.
SINGLE_FROM = 5e-8
# Factors that prove too loose are made again with τ divided by this, and below the next exactly.
TIGHTENING, TIGHTEST = 100.0, 5e-11
# The factors, ours or MUMPS's, may take this share of the memory that is free.
SHARE_OF_MEMORY = 0.6

# ---- The candidates. ----

# Loose factors take the reverse Cuthill-McKee order, which is quickly found. Tight ones would fill
# its band, and take a nested dissection. A short time step needs so little that no order pays.
LOOSEST_TOLERANCE = 0.1
LOOSE_TOLERANCES, TIGHT_TOLERANCES = (2e-2, 7e-3, 2e-3), (1e-4, 1e-5, 1e-6, 1e-7, 1e-10, 0.0)
# Up to so many unknowns, exact factors cost no more than choosing a τ.
EXACT_UP_TO = 10_000
# B counts as nearly symmetric below this asymmetry, which is a grid Péclet number of about 1.
ASYMMETRY = 0.1
# A link joins an aggregate if it has this share of the strongest. Constants on aggregates have too
# much energy in their jumps, so their correction is scaled up.
STRENGTH, SMALLEST_AGGREGATE, OVERCORRECTION = 0.1, 30, 1.5
# Coarse factors drop only what no contrast makes matter, and may take so many products for each
# entry of B. The last number scales the size of a coarse problem that costs a few iterations.
COARSE_TOLERANCE, MOST_COARSE_PRODUCTS, COARSE_UNKNOWNS = 1e-10, 2000, 6.0
# hypre's advice for 3D, which does no harm in 2D.
BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.5}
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

# ---- The work of each method, for each entry of B unless it says otherwise. ----

# An iteration: the product with B, the vectors for each unknown, and each entry of the factors.
MATRIX_PRODUCT, KRYLOV, SWEEP = 1.6, 30.0, 0.3
# Its rounds of messages, in all and for each doubling of the ranks.
MESSAGES = 1e6
# A factorisation: each multiplication, and each entry that it reads or writes.
PRODUCT, FILL = 0.07, 3.5
# By dimension: a factorisation takes about a / τᵖ multiplications.
PRODUCTS = {2: (22.0, 0.2), 3: (5.0, 0.7)}
# By dimension: a row of the interface takes so many times the multiplications of an inner one.
INTERFACE_WORK = {2: 16.0, 3: 4.0}
# Finding an order, for each block; and growing an overlap.
ORDERING, OVERLAP = {"given": 0.0, "rcm": 15.0, "dissection": 80.0}, 25.0
# The set-up and one application of multigrid's cycle, by subspace, and of two levels, by dimension.
CYCLES = {"whole": (330.0, 45.0), "linear": (35.0, 1.3), "aggregates": (60.0, 2.0)}
TWO_LEVELS = {2: (350.0, 6.0), 3: (2000.0, 20.0)}
# The iterations of a whole solve, with its trial. It gains about so many digits.
FEWEST_ITERATIONS, MULTIGRID_ITERATIONS, TWO_LEVEL_ITERATIONS, DIGITS = 4.0, 17.0, 22.0, 9.0
# On aggregates they go with the width of one.
PER_AGGREGATE_WIDTH = 11.0
# Threshold factors need about a τᵖ more, for each unknown that an error reaches across.
ITERATIONS = 3.0, 0.42
# Under diffusion, a penalty or a higher degree multiplies the fill and the iterations by this.
STIFFNESS = 2.0

# ---- When to move on. ----

# GMRES starts slowly, so a rate counts only once this share of a move's cost has been spent. It
# is never taken to promise more than so many times the iterations so far.
PATIENCE, FORESIGHT = 0.2, 8.0
# A move repeats the trial, which is this share of a solve.
TRIAL_SHARE = 0.3
# No method is waited for longer, whatever the next one costs.
MOST_ITERATIONS = 400
# Factors are given up beyond so many times their predicted work.
OVERRUN = 2.0
# Factors are kept for a matrix whose rows have changed by less than this.
KEEP_FACTORS_WITHIN = 0.05
# A matrix with a row that has changed by more than this is another problem, and owes nothing to
# the strengthening that the last one needed.
START_OVER_BEYOND = 10.0
