"""The decorators that compile kernels and cache them on disk."""

import hashlib
import inspect
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
from numba.extending import register_jitable

from latentzoo.samplers.drivers.deferred import pipelines

# Reordering sums lets loops vectorise; the flags that assume away NaN and infinity stay off.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_INNER, _OUTER = (_OPTIONS | extra for extra in pipelines())
_KERNEL = re.compile(rb"^@(kernel|leaf|entry_point)", re.MULTILINE)
_SHARED = (
    "drivers/compiling.py",
    "drivers/deferred.py",
    "kernels/dense.py",
    "kernels/draws.py",
    "kernels/lanes.py",
    "kernels/padded.py",
    "kernels/regression.py",
    "kernels/scalar.py",
    "kernels/tridiagonal.py",
)


@cache
def _source_digest(folder: Path) -> str:
    """Hash the kernels and records that an entry point in `folder` may call into."""
    files = [Path(__file__).parents[1] / name for name in _SHARED]
    files += [
        file
        for file in sorted(folder.glob("*.py"))
        if file.name == "records.py" or _KERNEL.search(file.read_bytes())
    ]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:10]


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Let entry points call `function` compiled. Called from Python it stays plain Python.

    Leaving out the wrapper that Python would need halves the time to compile.
    """
    return cast(F, register_jitable(**_INNER)(function))


def leaf[F: Callable[..., Any]](function: F) -> F:
    """Like `kernel`, for a function that makes no array and so needs no reference counting."""
    return cast(F, register_jitable(_nrt=False, **_INNER)(function))


def entry_point[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` on its first call from Python, and run it without the GIL."""
    # Numba's cache notices an edit to a function's own file but not to the files it calls into.
    function.__qualname__ += "_" + _source_digest(Path(inspect.getfile(function)).parent)
    try:
        return cast(F, numba.njit(cache=True, nogil=True, **_OUTER)(function))
    except RuntimeError:  # no writable cache folder anywhere
        return cast(F, numba.njit(nogil=True, **_OUTER)(function))


def needs_compiling(function: Any) -> bool:
    """Whether the next call of an entry point will compile it, not load it from memory or disk."""
    if getattr(function, "signatures", True):
        return False
    folder = function.stats.cache_path
    return folder is None or not any(Path(folder).glob(f"*{function.__qualname__}*.nbi"))
