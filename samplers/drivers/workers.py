"""Chains in worker processes, for sweeps that hold the GIL too much to gain from threads."""

import multiprocessing
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.base import Chain, State
from latentzoo.samplers.drivers.threads import single_threaded_blas

# As PyMC does: forking is instant, but safe only on Linux.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"


class WorkerLost(RuntimeError):
    """The process that ran a chain has ended."""


def _serve(chain: Chain, connection: Connection, parent_end: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    parent_end.close()
    with single_threaded_blas():
        while True:
            try:
                method, arguments = connection.recv()
            except EOFError:
                return
            try:
                connection.send(getattr(chain, method)(*arguments))
            except Exception as error:
                connection.send(error)


class _RemoteChain(Chain):
    def __init__(self, chain: Chain) -> None:
        context: Any = multiprocessing.get_context(START_METHOD)
        self.connection, theirs = context.Pipe()
        self.process = context.Process(
            target=_serve, args=(chain, theirs, self.connection), daemon=True
        )
        self.process.start()
        theirs.close()

    def advance(self, keep: NDArray[np.bool_], thin: int, tuning: bool) -> State:
        return self._call("advance", keep, thin, tuning)

    def snapshot(self) -> dict[str, Any]:
        return self._call("snapshot")

    def restore(self, saved: dict[str, Any]) -> None:
        self._call("restore", saved)

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            self.connection.send((method, arguments))
            reply = self.connection.recv()
        except (EOFError, OSError):
            raise WorkerLost(
                "A chain's worker process ended early, perhaps for lack of memory. Use `cores=1`; "
                'in a script, also put the call under `if __name__ == "__main__":`.'
            ) from None
        if isinstance(reply, Exception):
            raise reply
        return reply


@contextmanager
def in_processes(chains: Sequence[Chain], wanted: bool) -> Iterator[Sequence[Chain]]:
    """Yield stand-ins that make the same draws elsewhere, or the chains if that cannot help."""
    if not wanted or len(chains) < 2 or multiprocessing.current_process().daemon:
        yield chains
        return
    remote: list[_RemoteChain] = []
    try:
        remote.extend(_RemoteChain(chain) for chain in chains)
        yield remote
    finally:
        for chain in remote:
            chain.process.kill()
            chain.process.join()
            chain.connection.close()
