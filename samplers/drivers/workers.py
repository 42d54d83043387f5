"""Chains in worker processes, for sweeps that hold the GIL too much to gain from threads."""

import multiprocessing
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.base import Chain, State
from latentzoo.samplers.drivers.threads import single_threaded_blas

# As PyMC does: forking is instant, but safe only on Linux.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"


class WorkerLost(RuntimeError):
    """The process that ran a chain has ended."""


def _serve(chain: Chain | None, connection: Connection, parent_end: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    parent_end.close()
    with single_threaded_blas():
        while True:
            try:
                method, arguments = connection.recv()
            except EOFError:
                return
            if chain is None:
                chain = cloudpickle.loads(*arguments)
                connection.send(None)
                continue
            try:
                connection.send(getattr(chain, method)(*arguments))
            except Exception as error:
                connection.send(error)


class _RemoteChain(Chain):
    def __init__(self, chain: Chain) -> None:
        context: Any = multiprocessing.get_context(START_METHOD)
        self.connection, theirs = context.Pipe()
        # Starting would wait for ever on large arguments if a spawned worker died before reading.
        self.inherits = START_METHOD == "fork"
        arguments = chain if self.inherits else None, theirs, self.connection
        self.process = context.Process(target=_serve, args=arguments, daemon=True)
        self.process.start()
        theirs.close()

    def advance(self, keep: NDArray[np.bool_], thin: int, tuning: bool) -> State:
        return self.call("advance", keep, thin, tuning)

    def snapshot(self) -> dict[str, Any]:
        return self.call("snapshot")

    def call(self, method: str, *arguments: Any) -> Any:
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
def in_processes(chains: Sequence[Chain]) -> Iterator[Sequence[Chain]]:
    """Yield stand-ins that make the same draws elsewhere, or the chains if that cannot help."""
    if len(chains) < 2 or multiprocessing.current_process().daemon:
        yield chains
        return
    remote: list[_RemoteChain] = []
    try:
        remote.extend(_RemoteChain(chain) for chain in chains)
        for stand_in, chain in zip(remote, chains, strict=True):
            if not stand_in.inherits:
                stand_in.call("load", cloudpickle.dumps(chain))
        yield remote
    finally:
        for stand_in in remote:
            stand_in.process.kill()
            stand_in.process.join()
            stand_in.connection.close()
