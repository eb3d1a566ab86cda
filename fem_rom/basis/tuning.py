"""Every number that steers the whole-box build, with its reason. None depends on a clock, so builds repeat."""

# The tolerance, shared out

GOAL = 0.21
"""The share of tol that the estimate must reach at the training points."""
SLACK = 2.0
"""Fresh points may be this far above the goal. Without that, each search would find one more that is just above."""
SAFETY = 2.0
"""`model.error` takes the estimate this many times: its largest value was within twice the true one in trials."""
OVERSHOOT = 1.5
"""A residual joins a block down to this factor below the goal, since one more vector is cheap."""
ACCEPTED = 0.9
"""The share of tol that a compressed model may use. The rest is for a worse point than the search has found."""
DISTANCE_SAFETY = 2.0
"""A projected model's distance from the reference has narrow peaks, so the largest found is taken this many times."""
WITHIN_REACH = 3.0
"""A tol of this many times the best error is said to be within reach: a build for it aims lower, and differs."""
CAUSE, NEAR_ROUNDING = 0.3, 1e3
"""A missed tol is blamed on what makes up this share of the error; on rounding, if the error is within this factor of
it: the estimate's own noise reaches a hundred times that, and is taken with its safety."""
REOPENINGS = 3
"""Enrichment resumes at most this many times for an error that only the searches of the compression have found."""

# Outputs and derived fields

GOAL_SAFETY = 2.0
"""Their estimate takes this factor more than the fields', since the vector that it is measured on is not the error."""
LATE_SHARE = 0.5
"""The weight of the latest basis vectors as stand-ins for it. They were errors once, at other points."""
GOAL_SHARE, TIGHTENING, MOST_TIGHTENINGS = 0.75, 1.5, 6
"""Above this share of tol, the fields' goal falls by the excess and by this factor more; at most this many times."""
NUDGE = 1e-8
"""A relative change that shows their slope, and is well above rounding."""
OWN_ROUNDING = 2e-15
"""That of evaluating them, against the terms that cancel."""
SUM_ROUNDING = 3e-17
"""That of a sum over n unknowns is this times √n, where that is more."""
MEASURED_ROUNDING = 4.0
"""Where the rounding of a quadratic output is measured, at a few points only, it is taken this many times."""
NO_DIGIT, TRUE_STEPS = 0.1, 3
"""With this error one may be zero. The solve that tests it takes these steps from an interpolated form to the true."""
SAMPLED_CELLS, EXAMPLES = 400, 3
"""A derived field's norm is taken on about this many cells, drawn by its values and its errors at this many points."""
SAMPLED_AT_ONCE = 2**16
"""It is evaluated in blocks of this many values, since each operation of its formula keeps an array of that size."""

# Compression

TRUNCATIONS = (0.1, 0.025)
"""The shares of tol at which directions are dropped, in turn. Projection adds to the error of dropping them."""
WORTH_DROPPING, LONG = (0.8, 0.65), 200
"""A projected model must keep less than this share of the basis; less from this rank on, where a trial is dear."""
FIRST_TRIAL = 48
"""The fresh points at which a compressed model is tried before the whole search."""
SEPARATED_RANK, MOST_NODES, MOST_MODES = 32, {1: 513, 2: 2500, 3: 5000}, 200
"""HOPGD is tried up to this rank, these nodes by the number of parameters, and these modes. More would be slow."""
STEADY = 0.2
"""A solution that falls below this share of its largest size, under a load that varies, may pass through zero."""
FILLING, SERIES_TAIL, HOPGD = 0.003, 0.02, 0.15
"""The shares of tol for the system that fills the grid, for the end of the Chebyshev series, and for HOPGD's fit."""

# The estimate

SKETCH = 8
"""Random vectors in the sketch. Eight measure a norm within a factor of two, 49 times in 50."""
WIDE_SKETCH = 24
"""The same on a hard box, where they are a small part of the cost, and must tell more residuals apart."""
LEADING = 0.75
"""The estimate compares with the solution on this share of the basis: clearly worse, yet wrong in the same way."""
FLOOR, FLOOR_QUANTILE = 1e-2, 0.1
"""Where a field passes through zero, its error is relative to this share of this quantile of its size."""
TYPICAL_POINTS = 24
"""The points from which those sizes, and the load's, are taken."""
TINY = 1e-150
"""Stands in for zero in a quotient. Its square is still a normal number."""
VANISHING = 1e3
"""A field that is less than this many times its rounding error is taken to be zero."""

# Testing the estimate

TRUSTED_GAIN = 20.0
"""While A(mu) and A(σ) differ by less than this factor, the estimate needs no direct solve to test it."""
REMEMBERED_SOLVES = 3
"""The estimate is raised by the most that it fell short in this many latest direct solves."""
MOST_DISTRUST = 30.0
"""But by no more than this, since a solution with no correct digit shows nothing about later ones."""
BLIND_SEARCH, MOST_BLIND_SPOTS = 96, 4
"""The points among which blind spots are sought; and how many direct solves in a row must find nothing in them."""
MOST_REFUTATIONS = 12
"""After this many direct solves have refuted the estimate, what the next one shows goes into `model.error`."""
SOFT = 6.0
"""A direction is soft where it is this many times softer than at σ, and than the estimate allows for."""
ROUNDING_SEARCH = 48
"""The points among which the small system looks for that where rounding does most harm."""
SMALL_ROUNDING = 2e-16
"""The error of the small system's entries, against the typical entry of their row: about one rounding."""
ROUNDING_SAMPLES, HARMLESS = 4, 0.03
"""Direct solves around that point, as rounding differs at random; one, if it is below this share of tol."""
ROUNDING_POINTS, ROUNDING_SAFETY = 24, 1.3
"""Where the bound would refuse tol, the real rounding is computed at this many points, and taken this many times."""
VERDICT = 6
"""And where the estimate cannot be trusted either, this many direct solves measure the error."""

# The search

TRAINING, TRAINING_PER_VECTOR = 160, 2.0
"""Training points: at least this many, and enough for their solutions to show every direction of the basis."""
SEARCH_PER_PARAMETER, FEWEST_SEARCH, MOST_SEARCH = 128, 200, 600
"""Fresh points with which a search starts. Later searches take fewer, since the earlier ones have been trained on."""
REMEMBERED_POINTS = 32
"""The worst points, which stay when the others are drawn anew."""
CLIMBERS, CHILDREN, GENERATIONS = 10, (3, 12), (3, 7)
"""The worst points, from which it then climbs; their children and generations, which grow with the parameters."""

# A step

FEWEST_WATCHED, WATCHED_WORK = 24, 1.2e5
"""The points that a step surveys, of those that may still be worst: this many, or this over the rank squared."""
WEAKEST = 3e-3
"""A residual joins the block if its new part is at least this share of the largest. Weaker ones soon change."""
PROGRESS = 1.7
"""The decades that a step's points must gain for its factors to be kept, if new ones were free. Dear ones lower it."""
MOST_GAIN = 3.0
"""No point counts for more decades than this, or one would speak for all."""
GRACE = 3
"""The factors at σ are not judged in this many steps, in which the basis is too short for a steady estimate."""
EXPANSION, EXPANSION_PER_FACTORIZATION = (25, 40), 2.0
"""The vectors in an expansion: within these, and costing this many times its factorization."""
MOST_ORDER = 8
"""Its order at most. Higher coefficients all point along the nearest mode."""
MOST_LINES = 8
"""Its lines at most. Where there are more parameters, random lines lean towards those that matter."""
TAYLOR_STEP = 0.05
"""The length of its lines by the ruler: short enough for a polynomial in θ, long enough to show its high orders."""
BLOCK_PER_VECTOR, APART = 0.08, 0.5
"""A long basis is read once for a block of this share of it, from points whose errors are at least this share new."""
NEGLIGIBLE, ROUNDED = 0.3, 1e-13
"""A vector's new part is left out below this share of the goal, or where it is no more than rounding."""
NO_GAIN = 0.5
"""A point that gains fewer decades than this from its own factors has met rounding."""
NOISE_MARGIN = 1.4
"""The goal then rises to this factor above what is left there, and fresh points may be that far above it again."""
PATIENCE = 6
"""Where only the factors at σ may be used, enrichment ends after this many poor steps in a row."""

# Keeping the basis short

MANY_LOADS, POINTS_PER_LOAD, NEEDED = 40, 4, 0.005
"""Of more loads than this, a sample of this size picks the combinations that make up this share of tol."""
FIRST_CUT, GROWTH = 56, 2.0
"""The basis is cut at this rank, and whenever it has grown by this factor. Each cut loses something too."""
LEAST_GROWTH = 1.1
"""Each cut comes at a rank this much above that of the one before, so that cutting and growing must end."""
CUT = 0.1
"""A cut may add this share to a point's error, or to the goal where that is larger."""
CUT_MARGIN = 4.0
"""Directions are dropped at this factor below that, since projection adds to the error; and again if it adds more."""
SPARE_RANK, SPARE_VECTORS = 2, 8
"""The working basis may be this many times max_rank, plus these: it must be longer than a model to measure it."""
HOPELESS_RANK, HOPELESS = 300, 1.5
"""From this rank on, the build gives up if its rate so far would need this many times max_rank."""
PLATEAU = 0.05
"""Above this error the solutions show neither which directions matter nor a rate of convergence."""

# With multigrid

ROUGH_PROGRESS, ROUGH_PATIENCE = 0.05, 3
"""After this many steps in a row whose points gain fewer decades than this, the cycle moves to the worst point."""
ROUGH_GROWTH = 1.5
"""The basis is cut when it has grown by this factor. Most of what a cycle adds is soon superseded."""
ROUGH_SPARE = 4, 56
"""For that reason it may be this many times max_rank, plus these."""

# Splitting the box

SPLIT_RANK = 100
"""From this rank on, products with the basis cost more than the solves, and halving the box is considered."""
NEARLY_DONE = 30.0
"""Within this factor of the goal, finishing costs less than starting two halves."""
SPLIT_COST = 1.15
"""The box is halved if the halves cost at most this many times the whole. They also evaluate faster."""
SPLIT_ROOM = 0.5
"""Pieces repeat some of each other's vectors, so splitting ends when they hold this share of max_rank."""

# Stability and resonances

UNBALANCED = 1e-8
"""Galerkin's system loses its digits to rows this far apart in size, as a penalty's are."""
EXTRA_ROWS = 8
"""Random equations beside the preconditioned ones. They keep the small system regular wherever the full one is."""
POOR_SIGMA = 1e-8
"""A σ whose solves are less accurate than this may be beside a resonance, and another one is tried."""
PROBE_STEPS, PROBES_AT_RESONANCE = 4, 3
"""Steps in which a random vector finds modes that the load barely excites; more vectors once one has been found."""
DEFINITE_POINTS = 32
"""A small system that is definite at this many points, the corners among them, is taken to have no pole."""
POLE_STARTS, POLE_WORK, POLE_STARTS_AT_RESONANCE = (16, 40), 1e6, 400
"""Starts of Newton's method for poles: within these, this over the rank squared; and more once one is found."""
TRUE_MODE, NO_MODE = 1e-3, 0.1
"""A pole is a resonance if its mode's preconditioned residual is below the first, and none above the second."""
FALSE_POLES = 6
"""After this many searches that find poles which the full system lacks, Galerkin gives way to least squares."""
LOST_DIGITS = 100.0
"""It does so too if it is this many times less accurate than a direct solve, and that matters."""
GAIN_LIMITS = (300.0, 1e6)
"""Beside a resonance, tol holds up to the response that rounding allows, kept within these factors."""
