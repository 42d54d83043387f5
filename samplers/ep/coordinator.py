"""Keeps track of the sites, and tries again when one fails."""

import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, Self

import cloudpickle
import numpy as np

from latentzoo.samplers.base import State
from latentzoo.samplers.ep.site import Site, SiteError, SiteInputError, Tilted
from latentzoo.samplers.ep.transport import transport_for
from latentzoo.samplers.ep.worker import Call, Message
from latentzoo.samplers.kernels.dense import Array

_ATTEMPTS = 3


class Coordinator:
    """A site's answers depend on the calls and the seed alone, never on where it ran.

    A worker that lacks a site's state rebuilds it by replaying the calls since the last state
    that was fetched.
    """

    def __init__(
        self,
        factory: Callable[[Any], Site],
        partitions: Mapping[Any, Any],
        executor: Any,
        fetch_states: bool,
    ) -> None:
        self.labels, self.run, count = list(partitions), uuid.uuid4().hex, len(partitions)
        # In this process the factory need not be picklable, and may count its own calls.
        local = executor is None or isinstance(executor, ThreadPoolExecutor)
        sent = factory if local else cloudpickle.dumps(factory)
        self.transport = transport_for(executor, sent, list(partitions.values()))
        self.fetch_states = fetch_states or not self.transport.keeps_state
        self.seed, self.rounds = 0, [0] * count
        self.states: list[State] = [{} for _ in range(count)]
        self.since: list[list[Call]] = [[] for _ in range(count)]
        self.failures = np.zeros(count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.transport.close(self.run)

    def _message(self, k: int, call: Call, replay: bool) -> Message:
        if self.since[k] and not replay:
            return Message(self.run, k, [call], self.rounds[k], None, self.fetch_states)
        done = self.rounds[k] - len(self.since[k])
        return Message(self.run, k, [*self.since[k], call], done, self.states[k], self.fetch_states)

    def _answer(self, k: int, call: Call, ticket: Any) -> tuple[Any, State | None]:
        attempts = 0
        while True:
            try:
                if (reply := self.transport.receive(ticket)) is not None:
                    return cloudpickle.loads(reply)
            except SiteInputError as error:
                raise ValueError(f"Site {self.labels[k]!r}: {error}") from None
            except (Exception, CancelledError) as error:
                attempts += 1
                self.failures[k] += 1
                if attempts == _ATTEMPTS:
                    stage = f"in round {self.rounds[k] + 1}"
                    if call.method == "describe":
                        stage = "while its model was built"
                    raise SiteError(
                        f"Site {self.labels[k]!r} failed {attempts} times {stage}, last with "
                        f"{type(error).__name__}: {error}"
                    ) from error
            ticket = self.transport.send(self._message(k, call, replay=True))

    def _ask(self, calls: Mapping[int, Call]) -> dict[int, Any]:
        tickets = {
            k: self.transport.send(self._message(k, c, replay=False)) for k, c in calls.items()
        }
        answers = {}
        try:
            for k, call in calls.items():
                answers[k], state = self._answer(k, call, tickets[k])
                if call.method == "tilted":
                    self.rounds[k] += 1
                    if state is None:
                        self.since[k].append(call)
                    else:
                        self.states[k] = state
        finally:
            for k in tickets.keys() - answers.keys():
                self.transport.cancel(tickets[k])
        return answers

    def describe(self) -> list[Any]:
        """Build every site and return its description."""
        return list(self._ask(dict.fromkeys(range(len(self.labels)), Call("describe"))).values())

    def tilted(self, cavities: Mapping[int, Array]) -> dict[int, Tilted]:
        """Return the tilted moments of these sites."""
        seeds = {k: (self.seed, k, self.rounds[k], 1) for k in cavities}
        return self._ask({k: Call("tilted", (c,), seeds[k]) for k, c in cavities.items()})

    def local_draws(self, cavities: Array, shared: Array) -> list[Any]:
        """Return every site's draws of its local parameters."""
        calls = {
            k: Call("local_draws", (c, shared), (self.seed, k, 0, 2))
            for k, c in enumerate(cavities)
        }
        return list(self._ask(calls).values())
