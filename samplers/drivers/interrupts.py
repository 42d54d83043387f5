"""Make Ctrl-C safe beside compiled code, and let long loops choose where they stop.

Numba calls into Python to convert a kernel's arguments and results, and does not expect an
exception there. One that Ctrl-C raises becomes a `SystemError`, or crashes the process.
"""

import _thread
import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

_CALLED_BY_KERNELS = ("namedtuple_", "ctypes", "llvmlite")
_CONVERTING = ("numba.core.serialize", "numba.core.typing.typeof")
_RETRY_SECONDS = 0.005


class _Presses(threading.local):
    """Only the main thread is ever interrupted, so fits in other threads see none."""

    count = 0
    holding = False
    handler: Any = None  # the program's own, or Python's
    retry: threading.Timer | None = None


_presses = _Presses()


def _is_delicate(frame: FrameType) -> bool:
    modules = [each.f_globals.get("__name__", "") for each, _ in traceback.walk_stack(frame)]
    return modules[0].startswith(_CALLED_BY_KERNELS) or any(name in _CONVERTING for name in modules)


def _handle(number: int, frame: FrameType | None) -> None:
    if _presses.retry is None:
        with suppress(KeyboardInterrupt):
            _presses.handler(number, frame)
            return
        _presses.count += 1
    else:
        _presses.retry.cancel()
        _presses.retry = None
    if _presses.holding and _presses.count == 1:
        return
    if frame is None or not _is_delicate(frame):
        raise KeyboardInterrupt
    _presses.retry = threading.Timer(_RETRY_SECONDS, _thread.interrupt_main)
    _presses.retry.start()


@contextmanager
def guarding() -> Iterator[None]:
    """Let the `KeyboardInterrupt` of Python's handler, or a program's own, out only where safe."""
    in_main = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGINT)
    if not in_main or not callable(handler) or handler is _handle:
        yield
        return
    _presses.handler = handler
    signal.signal(signal.SIGINT, _handle)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is _handle:
            signal.signal(signal.SIGINT, handler)
        retry, _presses.retry, _presses.count = _presses.retry, None, 0
        if retry is not None:
            retry.cancel()
            raise KeyboardInterrupt


@contextmanager
def holding(hold: bool = True) -> Iterator[None]:
    """Within `guarding`, only note a first Ctrl-C, for `pressed` to report. A second is raised."""
    before, _presses.holding = _presses.holding, hold
    try:
        yield
    finally:
        _presses.holding = before


def pressed() -> bool:
    """Whether Ctrl-C has been pressed since `guarding` began."""
    return _presses.count > 0
