"""What jaxeq raises and warns of."""

from typing import Any


class JaxeqError(Exception):
    """Base of every error that jaxeq raises on purpose."""


class InputError(JaxeqError, ValueError):
    """A file, case or argument cannot be used. The message names the place and the remedy."""


class SolveError(JaxeqError, RuntimeError):
    """An eager solve found no answer. `result` holds the last iterate with its status."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class JaxeqWarning(UserWarning):
    """The work went on, but something was left out or deserves doubt."""
