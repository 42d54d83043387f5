"""The part of expectation propagation that runs beside the data."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from latentzoo.samplers.base import State
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.ep.site import Site
from latentzoo.samplers.kernels.dense import Array

type Factory = Callable[[Any], Site] | bytes
"""Builds a site from its partition; pickled if it has to leave the process."""


class Call(NamedTuple):
    """One request to a site: "describe", "tilted" or "local_draws"."""

    method: str
    arguments: tuple[Array, ...] = ()
    seed: tuple[int, ...] = ()


class Message(NamedTuple):
    """Calls to make in order, from a given state or else from the one that the worker kept."""

    run: str
    site: int
    calls: Sequence[Call]
    done: int  # the rounds before the first of the calls
    state: State | None
    return_state: bool


@dataclass
class _Kept:
    site: Site | None = None
    states: dict[int, State] = field(default_factory=dict)
    lock: Any = field(default_factory=threading.Lock)


_KEPT: dict[str, dict[int, _Kept]] = {}
_MOST_RUNS = 4  # a pool's processes cannot be told to forget, so the oldest runs make room


def work(factory: Factory, partition: Any, message: Message) -> bytes | None:
    """Answer the last call, building the site only once; None if the state is not here."""
    kept = _KEPT.setdefault(message.run, {}).setdefault(message.site, _Kept())
    for run in list(_KEPT)[:-_MOST_RUNS]:
        forget(run)
    with kept.lock, single_threaded_blas():
        done = message.done
        state = kept.states.get(done) if message.state is None else message.state
        if state is None:
            return None
        if kept.site is None:
            build = cloudpickle.loads(factory) if isinstance(factory, bytes) else factory
            kept.site = build(partition)
        for call in message.calls:
            extra = (state, np.random.default_rng(call.seed)) if call.seed else ()
            answer = getattr(kept.site, call.method)(*call.arguments, *extra)
            if call.method == "tilted":
                (answer, state), done = answer, done + 1
        kept.states = {done: state}
    return cloudpickle.dumps((answer, state if message.return_state else None))


def forget(run: str) -> None:
    """Free the sites of a finished run."""
    _KEPT.pop(run, None)
