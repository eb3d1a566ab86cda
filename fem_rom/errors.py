"""The package's error types."""

from typing import Any


class FemRomError(Exception):
    """The base of every error that fem_rom raises."""


class ConvergenceError(FemRomError):
    """A tolerance was not reached. `best` is the best model or line found, or None if there is none."""

    def __init__(self, message: str, best: Any = None) -> None:
        super().__init__(message)
        self.best = best


class MissingLibraryError(FemRomError, ImportError):
    """A library that this part of the package needs is absent or unsuitable."""


class SingularError(FemRomError):
    """A(mu) has no inverse in double precision."""


class IterationError(ConvergenceError):
    """An iterative solve has failed, for that `cause`."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause}. {remedy}")
        self.cause = cause

    def __reduce__(self) -> tuple[Any, ...]:
        return ConvergenceError, (str(self),)
