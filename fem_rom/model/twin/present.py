"""The queries about the latest step of a run that is made one step at a time."""

import abc
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.data import ModelData
from fem_rom.model.sensors import Sensors
from fem_rom.model.twin.linearization import holds
from fem_rom.model.twin.runs import RunState
from fem_rom.model.values import WholeField, largest
from fem_rom.parameters.checks import numeric
from fem_rom.runtime.arrays import Array

_KEPT_PROBES = 16


class PresentStep(abc.ABC):
    """What a simulator and a tracker can be asked. Under MPI, `probe` and `maximum` are collective."""

    def __init__(self, data: ModelData) -> None:
        self._data = data
        self._sensors: dict[tuple[Any, ...], Sensors] = {}

    @property
    @abc.abstractmethod
    def state(self) -> RunState:
        """The point that has been reached, as a `start` for another run."""

    @abc.abstractmethod
    def _frame(self) -> tuple[Array, Array]:
        """Return the model's coordinates in the last step, and that step's point of the frames' box."""

    @property
    def time(self) -> float:
        """The time at the end of the last step."""
        return self.state.time

    def output(self, name: str) -> Any:
        """Return an output."""
        output, (y, at) = self._data.output(name), self._frame()
        if np.isnan(at).any() and holds(output, set(self._data.inputs.names)):
            raise FemRomError(f"The output {name!r} holds an input, and so has no value before the first step.")
        return output.at(y, at)

    def field(self) -> Array:
        """Return the solution, with shape (n,)."""
        return self._data.solution(*self._frame())

    def probe(self, points: Any, field: str | None = None) -> Array:
        """Return a field or a derived field at m coordinates, with shape (m,) or (m, components)."""
        readings = self._sensors_at(points, field)(*(part[None] for part in self._frame()))[0]
        return readings[..., 0] if readings.shape[-1] == 1 else readings

    def maximum(self, field: str) -> float:
        """Return the largest value of a field or a derived field at the nodes; or magnitude, if it has components."""
        y, at = self._frame()
        return WholeField(self._data, field)(largest, at, self._data.solution(y, at))

    def _sensors_at(self, points: Any, field: str | None) -> Sensors:
        """Locate sensors in the mesh, unless these are among the latest that were."""
        places = numeric(points, "The sensors' coordinates", real=True)
        if (key := (places.shape, places.tobytes(), str(field))) not in self._sensors:
            if len(self._sensors) == _KEPT_PROBES:
                del self._sensors[next(iter(self._sensors))]
            self._sensors[key] = Sensors(self._data, places, field)
        return self._sensors[key]
