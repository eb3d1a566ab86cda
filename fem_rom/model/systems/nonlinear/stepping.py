"""Newton's method in the steps of a time loop, full-order or reduced.

A step starts from the extrapolation of the last few solutions, and with the last Jacobian. Where the solution is smooth
in time, that leaves one to three residuals to evaluate, and nothing to factorize.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from fem_rom.model.systems.nonlinear.newton import Equations, Root, newton
from fem_rom.runtime.arrays import Array

_MOST_TERMS = 5
_BEST, _AGEING = (
    0.03,
    1.25,
)  # the best contraction that is trusted, and the factor on it for each step until it is tested
_CLOSE, _REACH = 0.1, 0.5  # a solution this near its guess, and this near the last solution, is on their branch


@dataclass(frozen=True, eq=False)
class Trend:
    """The latest vectors of a sequence, as Newton's backward differences. The first of these is the latest vector.

    Attributes:
        terms: The number of differences whose sum would have foretold the latest vector best.
    """

    differences: tuple[Array, ...] = ()
    terms: int = 0

    def extended(self, x: Array, equations: Equations) -> "Trend":
        """Return the trend with one more vector. Difference j is the error of foretelling it by j terms."""
        differences = [x]
        for earlier in self.differences[:_MOST_TERMS]:
            differences.append(differences[-1] - earlier)
        errors = [equations.dot(own, own) for own in differences[1:]]
        return Trend(tuple(differences), 1 + errors.index(min(errors)) if errors else 1)

    def foretold(self) -> Array:
        return sum(self.differences[1 : self.terms], self.differences[0])


def next_root(equations: Equations, guess: Root, starts: Sequence[Array], tol: float) -> Root | None:
    """Solve a step from a guess. If that fails or ends far off, solve from each of the `starts` in turn.

    The first start is the last solution, from which the user's own loop would solve.
    """
    root = newton(equations, guess, tol, _AGEING * max(guess.contraction, _BEST))
    if root and (guess.x is starts[0] or _is_near(equations, root.x, guess.x, starts[0])):
        return root
    again = (newton(equations, Root(x), tol) for x in starts if x is not guess.x)
    return next(filter(None, again), root)


def _is_near(equations: Equations, x: Array, guess: Array, last: Array) -> bool:
    return equations.relative(x - guess, guess) <= _CLOSE and equations.relative(x - last, last) <= _REACH
