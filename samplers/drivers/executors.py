"""Work on a user's executor: a Dask `Client`, or one from `concurrent.futures`."""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.base import Chain, Sampler, State
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.drivers.workers import WorkerLost

PATIENCE = 60.0  # seconds for which a cluster may have no workers


def is_dask(thing: Any, *names: str) -> bool:
    """Recognise Dask's classes without importing it."""
    return any(
        kind.__name__ in names and kind.__module__.startswith(("dask", "distributed"))
        for kind in type(thing).__mro__
    )


def require_executor(executor: Any) -> None:
    """Refuse what cannot run tasks."""
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"`executor` is a {type(executor).__name__}. Pass a `concurrent.futures` executor, a "
            "Dask `Client`, or None."
        )
    if is_dask(executor, "Client") and not executor.nthreads():
        raise ValueError("`executor` has no workers. Call `client.wait_for_workers(1)` first.")


def _call(packed: bytes, *held: Any) -> Any:
    function, arguments = cloudpickle.loads(packed)
    return function(*held, *arguments)


def submit(executor: Any, function: Callable[..., Any], *arguments: Any, held: Any = None) -> Any:
    """Start a task. What is `held` goes first among its arguments, and may be a Dask future."""
    # As bytes, lambdas reach a process pool, and Dask cannot mistake a list for a task.
    packed = [cloudpickle.dumps((function, arguments)), *([] if held is None else [held])]
    return executor.submit(
        _call, *packed, **({"pure": False} if is_dask(executor, "Client") else {})
    )


def outcome(executor: Any, future: Any) -> Any:
    """Wait for a task. Dask runs it again if its worker is lost, while it has any left."""
    try:
        deserted = 0.0
        while is_dask(executor, "Client") and not future.done():
            try:
                future.exception(timeout=1.0)
            except TimeoutError:
                deserted = 0.0 if executor.nthreads() else deserted + 1.0
            if deserted > PATIENCE:
                raise WorkerLost("`executor` has lost all its workers.")
        return future.result()
    except Exception as error:
        if isinstance(error, BrokenExecutor | CancelledError) or is_dask(error, "KilledWorker"):
            raise WorkerLost(
                f"A worker of `executor` was lost ({type(error).__name__})."
            ) from error
        raise


def _advance(
    sampler: Sampler, start: State, tune: int, saved: dict[str, Any], request: tuple[Any, ...]
) -> tuple[State, dict[str, Any]]:
    with single_threaded_blas():
        chain = sampler.chain(start, np.random.default_rng(0), tune)
        chain.restore(saved)
        return chain.advance(*request), chain.snapshot()


def _itself(thing: Any) -> Any:
    return thing


def place(executor: Any, sampler: Sampler) -> Any:
    """Send a sampler to a cluster once. Unlike scattered data, a task survives its worker."""
    return submit(executor, _itself, sampler) if is_dask(executor, "Client") else sampler


class ExecutorChain(Chain):
    """Each batch is a task that begins from the last one's snapshot, so any worker can run it."""

    batch_seconds = 3.0

    def __init__(self, executor: Any, placed: Any, chain: Chain, start: State, tune: int) -> None:
        self.executor, self.placed, self.start, self.tune = executor, placed, start, tune
        self.last = chain.snapshot()

    def advance(self, keep: NDArray[np.bool_], thin: int, tuning: bool) -> State:
        arguments = self.start, self.tune, self.last, (keep, thin, tuning)
        try:
            future = submit(self.executor, _advance, *arguments, held=self.placed)
        except BrokenExecutor as error:
            raise WorkerLost("A worker of `executor` was lost.") from error
        made, self.last = outcome(self.executor, future)
        return made

    def snapshot(self) -> dict[str, Any]:
        return self.last
