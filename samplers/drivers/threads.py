"""Keep BLAS on one thread, so that chains do not compete and draws ignore the core count."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that Numba calls)
from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS for the duration; cheap enough to enter on every draw."""
    before = [(library, library.get_num_threads()) for library in _libraries()]
    before = [(library, count) for library, count in before if count != 1]
    for library, _ in before:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in before:
            library.set_num_threads(count)


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def side_by_side[T](
    function: Callable[..., T], arguments: Sequence[tuple[Any, ...]], cores: int
) -> list[T]:
    """Call a function on each tuple in threads, which inherit NumPy's error state."""
    if cores == 1 or len(arguments) == 1:
        return [function(*each) for each in arguments]
    with ThreadPoolExecutor(cores) as pool:
        futures = [pool.submit(copy_context().run, function, *each) for each in arguments]
        return [future.result() for future in futures]
