"""A parameterized nonlinear PDE that is stepped in time, by the user's own scheme."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dolfinx import fem

from fem_rom.errors import FemRomError
from fem_rom.fem.discretizers import NonlinearLoopDiscretizer
from fem_rom.fem.nonlinear import NonlinearProblem
from fem_rom.fem.residual.solved_keys import require_nodal
from fem_rom.fem.time.internal import InternalKey
from fem_rom.fem.time.updates import AnyState, states_of
from fem_rom.fem.transient import TransientProblem
from fem_rom.fem.validation import feedback
from fem_rom.fem.validation.data import DataItem


class NonlinearTransientProblem(NonlinearProblem, TransientProblem):
    """A time loop. A step adds `dt` to `time`, solves F(u; v) = 0 for `u`, and then makes all `updates` at once.

    Args:
        F, u: As for `NonlinearProblem`. F may be nonlinear in the keys of `updates` too.
        updates: As for `TransientProblem`; but an update may be any pointwise expression in `u` and the keys, if its
            key lies in a Lagrange or DG space.
        keywords: Those of `TransientProblem` and of `NonlinearProblem`, but for `ramp`.

    `solve(mu)` gives the (steps, n) solved steps, and raises `ConvergenceError` if one has no solution. `solve()` is
    DOLFINx's own: it makes one Newton solve with the values that everything has now.

    Example:
        A body that radiates, stepped by the backward Euler method::

            F = (capacity * (T - T_old) / dt * v + k * inner(grad(T), grad(v))) * dx + 5.67e-8 * T**4 * v * ds
            problem = fem_rom.NonlinearTransientProblem(F, T, updates={T_old: T}, dt=dt, steps=100)
    """

    def __init__(
        self,
        F: Any,
        u: Any,
        *,
        updates: Mapping[fem.Function, Any],
        dt: Any,
        steps: int | None = None,
        **keywords: Any,
    ) -> None:
        if keywords.pop("ramp", None) is not None:
            raise FemRomError(
                "A time loop takes no ramp: each step starts from the last. Raise the load with the time."
            )
        super().__init__(F, u, updates=updates, dt=dt, steps=steps, **keywords)

    @functools.cached_property
    def _states(self) -> list[AnyState]:
        states = states_of(self._clocked_updates, self._solved, self._statement.setting.blocks, may_be_nonlinear=True)
        for state in states:
            if isinstance(state, InternalKey):
                require_nodal(state)
        return states

    def _sorted_data(self, data: list[DataItem]) -> tuple[list[DataItem], list[DataItem], list[str]]:
        """Leave out the derivative, which repeats the data of F, and the solution and the keys in F."""
        data, changing = [datum for datum in data if datum.where != "J"], [*self._updates, *self._solved]
        data = feedback.outside_residual(data, changing, self._statement, self._clock.box)
        return TransientProblem._sorted_data(self, data)  # noqa: SLF001

    def _discretizer(self) -> NonlinearLoopDiscretizer:  # type: ignore[override]
        loop, start = TransientProblem._discretizer(self), self._newton_start()  # noqa: SLF001
        start = replace(
            start, stand_in=self._clocked(start.stand_in), preconditioner=self._clocked(start.preconditioner)
        )
        return NonlinearLoopDiscretizer(**vars(loop), start=start, updates=self._clocked_updates)

    def _require_reducible(self) -> None:
        self._discretizer()((), self._coefficient_box.centre)
