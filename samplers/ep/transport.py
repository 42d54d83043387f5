"""Ways to reach the sites: in this process, through an executor, or on a Dask cluster."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import suppress
from copy import copy
from itertools import repeat
from typing import Any

from latentzoo.samplers.drivers import executors
from latentzoo.samplers.drivers.executors import is_dask, require_executor
from latentzoo.samplers.drivers.workers import WorkerLost
from latentzoo.samplers.ep.worker import Factory, Message, forget, work


class Transport:
    """Runs each site here, one after another."""

    keeps_state = False
    """Whether a site stays with one worker, so that its state need not travel."""

    def __init__(self, factory: Factory, partitions: Sequence[Any]) -> None:
        self.factory, self.partitions = factory, list(partitions)

    def send(self, message: Message) -> Any:
        """Start the work and return a ticket for `receive`."""
        return message

    def receive(self, ticket: Any) -> bytes | None:
        """Wait for the answer, or raise what went wrong."""
        return work(self.factory, self.partitions[ticket.site], ticket)

    def cancel(self, ticket: Any) -> None:
        """Drop work that is no longer wanted."""

    def close(self, run: str) -> None:
        """Free what the workers hold."""
        forget(run)


class _Pool(Transport):
    def __init__(self, executor: Any, factory: Factory, partitions: Sequence[Any]) -> None:
        super().__init__(factory, partitions)
        self.executor = executor

    def send(self, message: Message) -> Any:
        try:
            return self.executor.submit(work, self.factory, self.partitions[message.site], message)
        except RuntimeError as error:  # a broken pool, which is then reported for this site
            failed: futures.Future[None] = futures.Future()
            failed.set_exception(error)
            return failed

    def receive(self, ticket: Any) -> bytes | None:
        return ticket.result()

    def cancel(self, ticket: Any) -> None:
        ticket.cancel()


class _Box:
    """Hides a partition from Dask, which would look inside lists and dicts for tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _opened(box: _Box) -> Any:
    return box.content


def _dask_parts(partition: Any) -> list[Any]:
    """Return the futures and delayed objects in a partition, within any plain containers."""
    if isinstance(partition, dict | list | tuple):
        items = partition.values() if isinstance(partition, dict) else partition
        return [part for item in items for part in _dask_parts(item)]
    remote = hasattr(partition, "key") and is_dask(partition, "Future", "Delayed")
    return [partition] if remote else []


def _replaced(partition: Any, is_part: Callable[[Any], bool], parts: Iterator[Any]) -> Any:
    """Copy the containers of a partition, with its parts replaced in turn."""
    if isinstance(partition, dict):
        copied = copy(partition)
        copied.update({key: _replaced(item, is_part, parts) for key, item in partition.items()})
        return copied
    if isinstance(partition, list | tuple):
        items = [_replaced(item, is_part, parts) for item in partition]
        return getattr(partition, "_make", type(partition))(items)
    return next(parts) if is_part(partition) else partition


def _filled(box: _Box, *parts: Any) -> Any:
    return _replaced(box.content, lambda item: isinstance(item, _Box), iter(parts))


class _Cluster(Transport):
    """Each task is pinned to the worker that holds its partition, so Dask never moves the data."""

    keeps_state = True

    def __init__(self, client: Any, factory: Factory, partitions: Sequence[Any]) -> None:
        self.client, workers = client, sorted(client.nthreads())

        def placed(k: int, partition: Any) -> Any:
            where = {"workers": [workers[k % len(workers)]], "allow_other_workers": True}
            if is_dask(partition, "Future"):
                return partition
            if is_dask(partition, "Delayed"):
                return client.compute(partition)
            if parts := _dask_parts(partition):
                frame = _replaced(
                    partition, lambda item: bool(_dask_parts(item)), repeat(_Box(None))
                )
                futures = [placed(k, part) for part in parts]
                return client.submit(_filled, _Box(frame), *futures, pure=False)
            # Unlike scattered data, a task can be run again if its worker is lost.
            return client.submit(_opened, _Box(partition), pure=False, **where)

        super().__init__(factory, [placed(k, partition) for k, partition in enumerate(partitions)])
        self.code = client.submit(_opened, _Box(factory), pure=False)
        self.homes: dict[int, str] = {}

    def _home(self, site: int) -> str:
        partition, staffed_at = self.partitions[site], time.monotonic()
        while not (holders := self.client.who_has([partition]).get(partition.key)):
            if self.client.nthreads():
                staffed_at = time.monotonic()
            elif time.monotonic() - staffed_at > executors.PATIENCE:
                raise WorkerLost("`executor` has lost all its workers")
            if partition.status in {"error", "cancelled", "lost"}:
                with suppress(TimeoutError):  # a lost task is being run again
                    partition.exception(timeout=0.5)
                if partition.status == "error":
                    partition.result()
                if partition.status == "cancelled":
                    raise RuntimeError(
                        "its partition was lost with its worker; pass a delayed object"
                    )
            time.sleep(0.05)
        if self.homes.get(site) not in holders:
            self.homes[site] = min(holders)
        return self.homes[site]

    def send(self, message: Message) -> Any:
        try:
            home = self._home(message.site)
        except Exception as error:
            return error
        arguments = self.code, self.partitions[message.site], _Box(message)
        return self.client.submit(_work_boxed, *arguments, workers=[home], pure=False), home

    def receive(self, ticket: Any) -> bytes | None:
        if isinstance(ticket, Exception):
            raise ticket
        future, home = ticket
        while True:
            try:
                return future.result(timeout=1.0)
            except TimeoutError:
                if future.status == "error":
                    raise
                if home not in self.client.nthreads():
                    future.cancel()
                    raise ConnectionError(f"its worker at {home} stopped") from None

    def cancel(self, ticket: Any) -> None:
        if not isinstance(ticket, Exception):
            ticket[0].cancel()

    def close(self, run: str) -> None:
        with suppress(Exception):  # the cluster may be what failed
            self.client.run(forget, run, on_error="ignore")


def _work_boxed(factory: Factory, partition: Any, box: _Box) -> bytes | None:
    return work(factory, partition, box.content)


def transport_for(executor: Any, factory: Factory, partitions: Sequence[Any]) -> Transport:
    """Choose by the kind of executor."""
    if is_dask(executor, "Client"):
        require_executor(executor)
        return _Cluster(executor, factory, partitions)
    if any(map(_dask_parts, partitions)):
        raise TypeError("`partitions` holds Dask objects. Pass their `Client` as `executor`.")
    if executor is None:
        return Transport(factory, partitions)
    require_executor(executor)
    return _Pool(executor, factory, partitions)
