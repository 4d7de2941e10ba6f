"""The errors and warnings that the package raises."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from itertools import islice
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the remedy."""


class RowError(InputError):
    """A fault in a row of the "links", "turns" or "demand". A reader adds the file and line."""

    def __init__(self, message: str, table: str = "links", row: int = 0) -> None:
        super().__init__(message)
        self.table = table
        self.row = row


class NoRouteError(InputError):
    """What a call closes cuts some trips off."""


class ConvergenceError(RuntimeError):
    """A solver stopped short of its tolerance. `equilibrium` is its last iterate, if any."""

    def __init__(self, message: str, equilibrium: Any = None) -> None:
        super().__init__(message)
        self.equilibrium = equilibrium


class InputWarning(UserWarning):
    """Input that was read, but that its owner should know about."""


class CandidateWarning(InputWarning):
    """Links that are only proposed were read as built."""


class ConvergenceWarning(UserWarning):
    """A result that was returned, but should not be trusted as it is."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn from the first caller outside this package and torch's module machinery."""
    import inspect

    import torch

    inside = (os.path.dirname(__file__), os.path.dirname(torch.__file__))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], total: int, most: int = 10) -> str:
    """The first few of `total` items, for a message."""
    text = ", ".join(str(item) for item in islice(items, most))
    return text if total <= most else f"{text} and {total - most:,} more"
