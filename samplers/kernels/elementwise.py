"""Let one algorithm work on a number when it is compiled, and on many at once in Python."""

from typing import Any

import numpy as np
from numba.extending import overload
from numpy.random import Generator


def select(condition: Any, yes: Any, no: Any) -> Any:
    """Return `yes` where the condition holds, and `no` elsewhere."""
    if isinstance(condition, np.ndarray):
        return np.where(condition, yes, no)
    return yes if condition else no


def everywhere(condition: Any) -> bool:
    """Whether the condition holds for all."""
    return bool(condition.all() if isinstance(condition, np.ndarray) else condition)


def uniforms(rng: Generator, like: Any) -> Any:
    """Return a draw on (0, 1] for each."""
    return 1.0 - rng.random(like.shape if isinstance(like, np.ndarray) else None)


overload(select)(lambda condition, yes, no: lambda condition, yes, no: yes if condition else no)
overload(everywhere)(lambda condition: lambda condition: condition)
overload(uniforms)(lambda rng, like: lambda rng, like: 1.0 - rng.random())
