"""What a model says of itself: its units and its description. A unit is a label, and nothing is ever converted."""

import inspect
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from fem_rom.errors import FemRomError
from fem_rom.model.systems.eigen.system import EIGENVALUE, FREQUENCY
from fem_rom.parameters.checks import checked_mapping, checked_unit

POSITION = "x"
"""The name under which the unit of the mesh's coordinates is given."""


@dataclass(frozen=True)
class Labels:
    """The units of those names that have one, and a description. A parameter and a result may share a name.

    Attributes:
        of_parameters: The units of the parameters, the inputs and the time.
        of_results: Those of the outputs, the fields, the derived fields, the frequency and the position.
    """

    of_parameters: Mapping[str, str] = field(default_factory=dict)
    of_results: Mapping[str, str] = field(default_factory=dict)
    description: str = ""

    @classmethod
    def checked(
        cls, units: Any, description: Any, parameters: Mapping[str, str | None], results: Collection[str]
    ) -> "Labels":
        """Check a user's `units` and `description`. `parameters` maps each to the unit that it was made with."""
        given = {}
        for name, unit in checked_mapping("units", units).items():
            if not isinstance(name, str) or (name not in parameters and name not in results):
                known = ", ".join(dict.fromkeys([*parameters, *results]))
                raise FemRomError(f"units has the unknown name {name!r:.60}. The names are: {known}.")
            given[name] = checked_unit(name, unit)
            if name not in results and parameters[name] not in (None, given[name]):
                raise FemRomError(f"'{name}' has the unit {parameters[name]!r} already, and units gives it {unit!r}.")
        of_parameters = {name: unit for name, own in parameters.items() if (unit := own or given.get(name))}
        of_results = {name: unit for name in results if (unit := given.get(name))}
        return cls(of_parameters, of_results, checked_description(description))

    @classmethod
    def read(cls, entry: Mapping[str, Any]) -> "Labels":
        """Read the entry of a file's header, which is not trusted."""
        parameters, results = (
            {name: unit for name, given in entry[key].items() if (unit := checked_unit(name, given))}
            for key in ("of_parameters", "of_results")
        )
        return cls(parameters, results, checked_description(entry["description"]))

    @property
    def units(self) -> dict[str, str]:
        """All units by name. Where a parameter and a result share one, this has the parameter's."""
        return {**self.of_parameters, **self.of_results, **self.of_parameters}

    def parameter(self, name: str) -> str:
        """Return the name of a parameter, an input or the time, with any unit."""
        return with_unit(name, self.of_parameters.get(name))

    def result(self, name: str, shown: str | None = None) -> str:
        """Return the name of an output or a field, or what is `shown` of it, with any unit."""
        return with_unit(shown or name, self.of_results.get(name))


def result_names(outputs: Collection[str], fields: Collection[str], has_eigenvalues: bool = False) -> list[str]:
    """List the results that can have a unit."""
    return [*outputs, *[EIGENVALUE, FREQUENCY] * has_eigenvalues, *fields, *[POSITION] * bool(fields)]


def checked_description(text: Any) -> str:
    if not isinstance(text, str | None):
        raise FemRomError(f"description must be a string, not {text!r:.60}.")
    return inspect.cleandoc(text or "")


def printable(text: str) -> str:
    """Spell out the control characters in a text, which a terminal would obey and XML cannot hold."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def with_unit(name: str, unit: str | None) -> str:
    """Write a name and its unit as an axis or a table's header has them."""
    return f"{name} [{unit.replace('[', '(').replace(']', ')')}]" if unit else name


def in_unit(number: str, unit: str | None) -> str:
    """Write a number and its unit."""
    return f"{number} {unit}" if unit else number
