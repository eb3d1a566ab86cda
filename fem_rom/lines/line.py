"""Chebyshev BiCG: the solution along a whole line of the parameter box, from one factorization."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fem_rom.algebra.factorization import Factorization
from fem_rom.algebra.system import System
from fem_rom.errors import ConvergenceError, FemRomError, SingularError
from fem_rom.lines.bicg import Krylov, Run, SymmetricRun, advance_together
from fem_rom.lines.linearization import independent_loads, linearized
from fem_rom.lines.minimal_residual import MinimalResidual
from fem_rom.model.parts import system_of
from fem_rom.parameters import chebyshev
from fem_rom.parameters.box import Box
from fem_rom.parameters.checks import checked_tolerance, numeric
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms, one_thread

logger = logging.getLogger(__name__)

_MOST_STEPS = 250
_CHECKED = np.array([-1, -0.41, 0.53, 1])


class _Path:
    """A line's points and coefficients, for t in [-1, 1].

    The solvers keep `theta`. As a method of `Line` it would close a cycle, and delay the freeing of its vectors.
    """

    def __init__(self, system: System, axis: int, through: Array) -> None:
        self._system, self.axis, self.through = system, axis, through
        name = system._box.names[axis]
        self._range = Box({name: system._box.ranges[name]})
        self.is_running = True

    def t(self, values: Array) -> Array:
        return 2 * self._range.to_unit(self._range.points(values[..., None]))[:, 0] - 1

    def points(self, t: Array) -> Array:
        points = np.tile(self.through, (len(t), 1))
        points[:, self.axis] = self._range.from_unit((t + 1) / 2)
        return points

    def theta(self, t: Array) -> Array:
        """Collective while the line runs, so that all ranks fail together. Evaluation must not communicate."""
        points = self.points(t)
        return self._system._weights(points)[0] if self.is_running else self._system._coefficients(points)


class Line:
    """The solution as a function of one parameter. `line(value)` has shape (n,), or (P, n) for P values.

    Attributes:
        name, sigma: The parameter that varies, and its value at the factorization.
        degree: Of the linearization; 1 where the line is a pencil.
        iterations, restarts: BiCG's steps, and how often it began again with another shadow vector.
        residual: The largest true relative residual at the points that were checked.
    """

    def __init__(self, system: System, axis: int, through: Array, tol: float) -> None:
        self.name, self.sigma = system._box.names[axis], float(through[axis])
        self._system, self._tol = system, tol
        self._path = path = _Path(system, axis, through)
        sigma, where = float(path.t(through[[axis]])[0]), f"'{self.name}' on {list(system._box.ranges[self.name])}"
        features = system._features(Box({"t": (-1, 1)}), lambda t: path.points(t[:, 0]))
        self._monitored = np.union1d(chebyshev.nodes(129), features)
        self._operator, self.degree = linearized(system, path.theta, self._monitored, sigma, tol, where)
        self._loads, self._mixing = independent_loads(system, system._weights(path.points(self._monitored))[1])
        self._spaces: list[Krylov | MinimalResidual] = []
        self.iterations = self.restarts = 0
        self.residual = np.inf

    def __call__(self, value: Any) -> Array:
        y = self._coordinates(np.atleast_1d(numeric(value, f"Values of '{self.name}'", real=True)))
        memory.require(len(y) * self._vectors[:1].nbytes, f"{len(y)} solutions", "Ask for fewer at a time.")
        return (y if np.ndim(value) else y[0]) @ self._vectors

    def history(self, values: Any) -> Array:
        """The relative residual after each step at P values of the parameter, with shape (iterations, P)."""
        t = self._path.t(np.atleast_1d(values))
        result = np.zeros((self.iterations, len(t)))
        for krylov in self._spaces:
            padded = np.pad(krylov.history(t), ((0, self.iterations - len(krylov)), (0, 0)), mode="edge")
            result = np.maximum(result, padded)
        return result

    def _coordinates(self, values: Array) -> Array:
        """The weights of `_vectors` in the solutions at P values: shape (P, k)."""
        t = self._path.t(values)
        loads = self._system._load.coefficients(self._path.points(t)) @ self._mixing
        parts = [np.zeros((len(t), 0))]
        for krylov, weight in zip(self._spaces, loads.T, strict=True):
            y, residuals = krylov.coordinates(t), krylov.estimate(t)
            residuals[np.isnan(y).any(axis=1)] = np.inf
            if residuals.max(initial=0) > max(self._tol, self.residual):
                raise ConvergenceError(
                    f"The line's residual at {self.name}={values[residuals.argmax()]:.9g} is "
                    f"{residuals.max():.1e}, above tol={self._tol:g}: the matrix is singular there, or nearly so.",
                    self,
                )
            parts.append(weight[:, None] * y)
        return np.hstack(parts)

    @property
    def _converged(self) -> bool:
        return self.residual <= self._tol

    @property
    def _target(self) -> float:
        """For each load, with a margin for the points between those monitored."""
        return self._tol / (4 * np.sqrt(max(1, len(self._loads))))

    def _adopt(self, spaces: Sequence[Krylov | MinimalResidual]) -> None:
        """Keep a result for each load, if their true residual is better than that held."""
        system, residual = self._system, 0.0
        for space, b in zip(spaces, self._loads, strict=True):
            x = space.coordinates(_CHECKED) @ np.asarray(space.vectors)
            true = norms(system.comm, b - system._matrices.combined(self._path.theta(_CHECKED), x))
            residual = np.nan_to_num(
                np.max([residual, *true, *space.estimate(self._monitored)]), nan=1e300, posinf=1e300
            )
        if residual < self.residual or not self._spaces:
            self.residual, self._spaces = float(residual), list(spaces)
            self.iterations = max(map(len, spaces), default=0)
            self._vectors = np.vstack([self._loads[:0], *(u for space in spaces for u in space.vectors)])
            views = np.split(self._vectors, np.cumsum([*map(len, spaces)], dtype=int))
            for space, view in zip(spaces, views, strict=False):
                space.vectors = view  # so that they are held once

    def _floor(self, factors: Factorization) -> float:
        """The residual of a direct solve at σ."""
        product = self._system._matrices.combined(factors.weights, factors.solve(self._loads))
        return float(norms(factors.comm, self._loads - product).max(initial=0))


def solve_lines(lines: Sequence[Line], factors: Factorization) -> None:
    """Run lines that share the factorized point. The caller must check that each has `_converged`."""
    for seed in (None, 1):
        pending = {line: line._operator for line in lines if line._operator and not line._converged}
        runs = []
        for line, operator in pending.items():
            kind = SymmetricRun if factors.symmetric and line.degree == 1 and seed is None else Run
            runs.append([kind(operator, b, line._monitored, line._target, seed) for b in line._loads])
        advance_together([run for group in runs for run in group], factors, _MOST_STEPS)
        for line, group in zip(pending, runs, strict=True):
            if all(len(run.krylov) for run in group):
                line._adopt([run.krylov for run in group])
            line.restarts += seed is not None
    for line in (line for line in lines if not line._converged):
        target = max(line._target, line._floor(factors))
        if line.residual > 100 * target or target == line._target:
            logger.info("Minimizing the residual along %s, where BiCG does not serve", line.name)
            line._adopt([MinimalResidual(factors, line._path.theta, b, line._monitored, target) for b in line._loads])
    for line in lines:
        line._path.is_running = False


def solved_line(
    system: System, axis: int, through: Array, factors: Factorization, tol: float, lap: Callable[[str], None]
) -> Line:
    """Factorize at `through` and run its line. σ moves along it if the matrix is singular there, or nearly so.

    `lap` is told the end of each stage.
    """
    box, sigma = system._box, through.copy()
    for fraction in (None, 0.569, 0.387):
        if fraction is not None:
            sigma[axis] = box.lower[axis] + box.width[axis] * fraction
        line = Line(system, axis, sigma.copy(), tol)
        try:
            system._factorize(factors, sigma)
            lap("factorization")
            solve_lines([line], factors)
        except SingularError as error:
            failure = error
            continue
        lap("BiCG")
        if fraction is not None or factors.inaccuracy < 1e-7:
            return line
    raise failure


def chebyshev_bicg(
    problem: Any, name: str, *, at: Mapping[str, float], sigma: float | None = None, tol: float = 1e-8
) -> Line:
    """Solve along the line on which parameter `name` varies and `at` fixes the others. Collective.

    Args:
        sigma: The value of `name` at which the matrix is factorized. The default is the middle of its range,
            or a value beside that if the matrix is singular there.
        tol: The relative residual to reach along the whole line.

    Returns:
        A line: `line(value)` is the solution anywhere on it, at no further large solve.
    """
    system, tol = system_of(problem)._balanced(), checked_tolerance(tol)
    box, axis = system._box, system._box.index(name)
    if not isinstance(at, Mapping) or name in at:
        raise FemRomError(f"at must map every parameter except '{name}', which varies, to its value; got {at!r}.")
    through = box.point({**at, name: box.centre[axis] if sigma is None else sigma})
    with one_thread(), system._factorization() as factors:
        if sigma is None:
            line = solved_line(system, axis, through, factors, tol, logger.debug)
        else:
            line = Line(system, axis, through, tol)
            system._factorize(factors, through)
            solve_lines([line], factors)
        if not line._converged:
            raise ConvergenceError(
                f"The line along '{name}' reached a residual of {line.residual:.1e}, not {tol:g}; the direct solver's "
                f"own residual is {line._floor(factors):.1e}. Loosen tol, move sigma or narrow the range.",
                line,
            )
    return line
