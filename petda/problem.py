"""The inputs that a Python caller holds in memory."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Problem:
    """Each field replaces the option of the same name; one left as None is read from the options.

    model: a built-in model's name.
    background: an array of n numbers, one number for all variables, or a file. An array of two
        dimensions is a field on a grid, with NaN on land.
    observations: `Observations`, a file, or a list of those.
    """

    model: Any = None
    background: Any = None
    observations: Any = None
