"""The decorators that compile kernels and cache them on disk."""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import overload_method, register_jitable

from latentzoo.samplers.kernels.deferred import pipelines

# Reordering sums lets loops vectorise; the flags that assume away NaN and infinity stay off.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_INNER, _OUTER = (_OPTIONS | extra for extra in pipelines())
_LEAF = _INNER | {"_nrt": False}
_IMPORT = re.compile(r"^from ([\w.]+) import", re.MULTILINE)
_COMPILED = re.compile(r"^ *@(kernel|leaf|entry_point)|^(import|from) numba|\(NamedTuple\)", re.M)


@cache
def _source(module: str) -> str:
    """Return the text of a module that has anything to compile."""
    path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    text = path.read_text("utf-8") if path.suffix == ".py" and path.is_file() else ""
    return text if _COMPILED.search(text) else ""


def _source_digest(*modules: str) -> str:
    """Hash these modules and, within their packages, the kernels and records that they import."""
    found, packages = list(modules), {name.partition(".")[0] for name in (__name__, *modules)}
    for module in found:
        imported = dict.fromkeys(_IMPORT.findall(_source(module)))
        found += [n for n in imported if n.partition(".")[0] in packages and n not in found]
    return hashlib.sha256("".join(map(_source, found)).encode()).hexdigest()[:10]


class _ForgivingCache(FunctionCache):
    """A damaged file is compiled anew, and a full disk costs only the cache."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a broken pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Let entry points call `function` compiled. Called from Python it stays plain Python.

    Leaving out the wrapper that Python would need halves the time to compile.
    """
    vars(function)["is_kernel"] = True
    return cast(F, register_jitable(**_INNER)(function))


def is_kernel(function: Callable[..., Any]) -> bool:
    """Whether a function or a method is a `kernel`."""
    return hasattr(function, "is_kernel")


def leaf[F: Callable[..., Any]](function: F) -> F:
    """Like `kernel`, for a function that makes no array and so needs no reference counting."""
    return cast(F, register_jitable(**_LEAF)(function))


def entry_point[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` on its first call from Python, and run it without the GIL."""
    # Numba's cache notices an edit to a function's own file but not to the files it calls into.
    function.__qualname__ += "_" + _source_digest(function.__module__)
    compiled = numba.njit(nogil=True, **_OUTER)(function)
    with suppress(RuntimeError):  # no writable cache folder anywhere
        compiled._cache = _ForgivingCache(function)
    return cast(F, compiled)


@cache
def entry_point_for[F: Callable[..., Any]](function: F, record: type) -> F:
    """Make a `kernel` that calls the methods of a record an entry point, for one class of them."""
    own = FunctionType(function.__code__, function.__globals__, argdefs=function.__defaults__)
    if not _source(record.__module__) or record.__module__ == "__main__":  # edits would go unseen
        return cast(F, numba.njit(nogil=True, **_OUTER)(own))
    own.__qualname__ += f"_{record.__name__}_{_source_digest(record.__module__)}"
    return cast(F, entry_point(own))


def method[F: Callable[..., Any]](stub: F, *, makes_arrays: bool = True) -> F:
    """Let kernels call the method of this name and signature on any named tuple that has it.

    One kernel then serves many densities. Numba could not cache it if it took a function.
    """

    @wraps(stub)
    def implementation(record: Any, *_: Any) -> Any:
        return getattr(record.instance_class, stub.__name__, None)

    options = {"strict": False, "jit_options": _INNER if makes_arrays else _LEAF}
    overload_method(numba.types.BaseNamedTuple, stub.__name__, **options)(implementation)
    return stub


def leaf_method[F: Callable[..., Any]](stub: F) -> F:
    """Like `method`, for one that makes no array."""
    return method(stub, makes_arrays=False)


def needs_compiling(function: Any) -> bool:
    """Whether the next call of an entry point will compile it, not load it from memory or disk."""
    if getattr(function, "signatures", True):
        return False
    folder = function.stats.cache_path
    return folder is None or not any(Path(folder).glob(f"*{function.__qualname__}*.nbi"))
