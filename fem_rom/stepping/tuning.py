"""The numbers that steer the build of a transient model, with their reasons. Shared ones are in `basis.tuning`."""

# The tolerance, shared out

GOAL, SLACK = 0.24, 1.3
"""The share of tol that the estimate must reach at the training points. Fresh ones may be this far above that."""
SAFETY = 1.6
"""`model.error` takes the estimate this many times: at the worst points it was within twice the truth in trials."""
GOAL_SHARE = 0.65
"""The share of tol that the reference may take in an output or a derived field."""
WORTH_DROPPING = 0.9
"""A compressed model must keep less than this share of the basis."""
EXAMPLES = 12
"""Further histories from which it is made: this many times the square of the parameters, or the rank."""
TRUNCATIONS = (0.1, 0.05, 0.025, 0.012, 0.005)
"""The shares of tol at which directions are dropped, in turn. Over many steps, projection adds much to that error."""

# The preconditioner

DECAY = 12.0
"""It transforms the run with ζ = exp(-DECAY / steps). With ζ = 0, the step's own matrix, waves do not converge."""
UNLIKE = 30.0
"""The factors move to the worst point, and its time scale, where their condition number for it is above this."""
UNLIKE_PER_VECTOR = 2.0
"""Or above this many times the vectors that a factorization costs, if that is more."""

# A survey

KEPT = 48
"""The steps of each history that are kept, drawn where it, its error and its residual are large."""
KEPT_FOR_DERIVED = 10
"""The first of those, on which derived fields are measured."""
SKETCH = 32
"""Random vectors in the sketch. It must tell the residuals of one block apart."""

# The search

TRAINING_PER_PARAMETER, TRAINING = 12, (24, 96)
"""Points in the training set, and at first in each search. A history shows many directions, so few are needed."""
WIDENING, WIDEST = 2, 288
"""The searches grow by this factor, up to this many points, whenever one finds an error that earlier ones missed.
Where a wind carries a plume, the error hides in small parts of the box."""
MOST_FEATURES = 24
"""Points on the coefficients' spikes that join each search."""
SCANNED_STEPS = 64
"""The steps at which a load's coefficient is scanned for them, if it is no product of one in time and one in mu."""
REMEMBERED, CLIMBERS, CHILDREN, GENERATIONS = 8, 4, 3, 2
"""The worst points that stay for the next search; and those from which it climbs, with their children."""

# A step of enrichment

WATCHED = 6
"""The points that it surveys, of those that may still be worst."""
BLOCK, BLOCK_PER_VECTOR = (8, 24), 0.2
"""Its residuals at most: within these, and this share of the rank."""
OVERSHOOT = 4.0
"""A residual joins it down to this factor below the goal, since a step costs as much as a dozen vectors."""
FIRST_LOADS = 8
"""The loads with which the basis begins, at most."""
SIMULATION_WORTH = 4.0
"""A simulation takes the place of a block of residuals if it costs less than this many of those."""
MOST_LACKING, WEAKEST_LACKING, BELOW_GOAL = 40, 0.01, 0.3
"""It gives at most this many vectors: down to this share of the largest, or to what leaves this share of the goal."""
NEAR_ROUNDING, STALL_GROWTH, STALL_GAIN = 100.0, 1.3, 2.0
"""Within this factor of rounding, a simulation looks if the rank grows by this factor and the error falls by less."""

# Stability

CONSTRAINT = 0.003
"""A field is a constraint, as a pressure is, if its own diagonal bears less than this share of a random load."""
PENALTY = 1e3
"""Unknowns whose diagonal entries are this far from all smaller ones in their field get basis vectors of their own."""
NEUTRAL = 1e-4
"""An amplification up to this far above 1 is the rounding of a repeated eigenvalue."""
BLOWN_UP = 1e3
"""A full history has blown up if it ends this far above its first half, and alternates or leaves the reference."""
MOST_REFUTATIONS = 4
"""After this many full simulations have refuted the estimate, what the next one shows goes into `model.error`."""
VERDICT = 3
"""The simulations that measure the error where rounding may matter."""
