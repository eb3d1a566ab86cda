"""The data that make up a reduced model."""

from dataclasses import dataclass, field

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.bounds.certificate import Certificate
from fem_rom.model.fields.nodal_mesh import NodalMesh
from fem_rom.model.labels import Labels
from fem_rom.model.outputs import Output
from fem_rom.model.report import Report
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.box import Box
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm


@dataclass(frozen=True, eq=False)
class ModelData:
    """A reduced model x(mu) = coordinates(mu) @ basis, as plain data. `Model` wraps it for users.

    Attributes:
        basis: (r, n), this rank's entries of the reduced basis.
        coordinates: The reduced system, which maps (P, s) points to (P, r); for a time loop, to (P, steps, r).
        floors: For each field, the norm below which its error is no longer taken relative to its own size.
        nodes: The (N, s) points of the snapshots, if the model was sampled.
        derived: The floor of each derived field, for the root mean square of its values.
        certificate: What the proven bounds need, if the model has them.
        labels: The units and the description.
    """

    box: Box
    unknowns: Unknowns
    basis: Array
    coordinates: ReducedSystem
    report: Report
    outputs: dict[str, Output] = field(default_factory=dict)
    floors: Array = field(default_factory=lambda: np.zeros(1))
    nodes: Array | None = None
    derived: dict[str, float] = field(default_factory=dict)
    certificate: Certificate | None = None
    labels: Labels = field(default_factory=Labels)

    @property
    def comm(self) -> Comm:
        return self.unknowns.comm

    @property
    def times(self) -> Array | None:
        """The time of each step; None for a steady model."""
        return self.coordinates.timeline.times

    @property
    def time_unit(self) -> str | None:
        """The unit of the time, if there is a time and it has one."""
        return None if self.times is None else self.labels.of_parameters.get(self.frame_box.names[-1])

    @property
    def inputs(self) -> Box:
        return self.coordinates.timeline.inputs

    @property
    def is_driven(self) -> bool:
        """Whether this is the model of one run, which has been given the signals of its inputs."""
        return self.coordinates.timeline.signals is not None

    @property
    def frame_box(self) -> Box:
        """The box on which all of the model's coefficients are defined. A time loop adds its inputs and the time."""
        return self.coordinates.timeline.frame_box(self.box)

    def output(self, name: str) -> Output:
        """Return the output that a user names."""
        if not isinstance(name, str) or name not in self.outputs:
            raise FemRomError(f"Unknown output {name!r}. The model has: {', '.join(self.outputs) or 'none'}.")
        return self.outputs[name]

    def steps(self, given: object = None) -> Array:
        """Return the numbers of the steps that a user's `steps` chooses, in its shape. A steady model has one step."""
        return self.coordinates.timeline.chosen(given)

    def one_step(self, given: object) -> int | None:
        """Return the number of the frame that a user's `step` chooses; None for a steady model.

        The default is a history's last step, or the lowest mode.
        """
        timeline = self.coordinates.timeline
        if (steps := self.steps(given)).ndim and given is not None:
            raise FemRomError(f"step must be the number of one {timeline.noun}, not {given!r:.60}.")
        return int(steps.flat[timeline.usual]) if timeline.steps.ndim else None

    def frames(self, points: Array, steps: Array | None = None) -> tuple[Array, Array]:
        """Return the (P K, r) coordinates of K steps at each of (P, s) points in turn, and their points of `frame_box`.

        By default these are all steps.
        """
        timeline = self.coordinates.timeline
        steps = timeline.steps if steps is None else steps
        return self.coordinates.frames(points, steps), timeline.frame_points(points, steps)

    def solution(self, y: Array, at: Array) -> Array:
        """Return y @ basis for coordinates, or their derivatives, that belong to the one point `at` of `frame_box`."""
        support = self.coordinates.support(at[: len(self.box)])
        return y[..., support] @ self.basis[support]

    def frame(self, point: Array, step: int | None) -> tuple[Array, Array]:
        """Return the solution at one point and step, and its point of `frame_box`."""
        (y,), (at,) = self.frames(point[None], np.array(step or 0))
        return self.solution(y, at), at

    def slopes(self, point: Array, steps: Array) -> Array:
        """Return the derivatives of the coordinates of K steps at one point, with shape (s, K, r)."""
        slopes = self.coordinates.jacobian(point)
        return slopes[:, None] if slopes.ndim == 2 else slopes[:, steps.ravel()]

    def nodal_mesh(self) -> NodalMesh | None:
        """Return the mesh on rank 0, with the derived fields that the model was built for. This is collective."""
        nodal_mesh = self.unknowns.nodal_mesh()
        return nodal_mesh and nodal_mesh.keeping(self.derived)
