"""The state of a run, of chains or of EP, on disk. `docs/results.md` describes the format."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock, Timeout

from latentzoo.samplers.base import State
from latentzoo.samplers.drivers.archive import (
    AFRESH,
    flatten,
    read_archive,
    unflatten,
    write_archive,
)
from latentzoo.samplers.kernels.dense import Array

FORMAT_VERSION = 2
_LEAST_SECONDS = 5.0
_WORK_PER_WRITE = 20.0  # so that writing takes at most a twentieth of the time


class Identity(NamedTuple):
    """What a run is of."""

    exact: dict[str, Any]  # as JSON types, by the words that an error should use
    fingerprint: Array  # numbers that must match to rounding error
    fingerprint_of: str


def _from_format_1(header: dict[str, Any], arrays: State) -> dict[str, Any]:
    """Return the run that a file of the first format holds."""
    if "run" not in header:  # EP's, whose arrays lay in folders

        def under(folder: str) -> State:
            return {k.split("/")[1]: a for k, a in arrays.items() if k.startswith(f"{folder}/")}

        columns, sites = under("history"), range(len(arrays["factors"]) - 1)
        history = [{k: a[t] for k, a in columns.items()} for t in range(len(columns["change"]))]
        states = [under(f"site{k}") for k in sites]
        return {"factors": arrays["factors"], "history": history, "sites": states}
    starts, run = unflatten(header["run"], arrays)
    for chain, start in zip(run["chains"], starts, strict=True):
        position = chain.pop("position")
        chain |= {"start": start, "warming": max(-position, 0), "drawn": max(position, 0)}
    stride = header["identity"]["thinning by `latent_budget`"]
    return run | {"stride": stride, "doublings": 0, "sweep": {"revision": 0}}


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other fits away from a file. The lock ends with the process, however that ends."""
    lock = FileLock(path.with_name(path.name + ".lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"`checkpoint` ({path.name}) is in use by another fit. Wait for that to end, or give "
            "each fit its own path."
        ) from None
    except (OSError, NotImplementedError):  # some file systems have no locks
        pass
    try:
        yield
    finally:
        with suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


@dataclass
class Checkpoint:
    """A file, and the run that it must be of. A failure to write it is passed to `warn`."""

    path: Path
    kind: str
    identity: Identity
    seed: int
    warn: Callable[[str], None]
    _next: float = 0.0
    _warned: bool = False

    def read(self, seed_given: bool) -> dict[str, Any] | None:
        """Return what was last written, if anything, and take its seed. Refuse any other run's."""
        if not self.path.exists():
            return None
        header, arrays = read_archive(self.path, self.kind, FORMAT_VERSION)
        exact, fingerprint, fingerprint_of = self.identity
        # What an earlier release did not record cannot be compared.
        differing = [k for k, value in exact.items() if header["identity"].get(k, value) != value]
        saved = arrays["fingerprint"]
        same = saved.shape == fingerprint.shape and np.allclose(saved, fingerprint, 1e-9, 0, True)
        differing = differing or [fingerprint_of] * (not same)
        if seed_given and self.seed != header["seed"]:
            differing.append("`random_seed`")
        if differing:
            other = " and ".join(differing)
            raise ValueError(f"`checkpoint` is of a run with other {other}. {AFRESH}")
        self.seed = header["seed"]
        if header["format_version"] == 1:
            return _from_format_1(header, arrays)
        return unflatten(header["run"], arrays)

    @property
    def due(self) -> bool:
        """Whether it is time to write again."""
        return time.monotonic() >= self._next

    def write(self, run: dict[str, Any]) -> None:
        """Replace the file."""
        began, arrays = time.monotonic(), {"fingerprint": self.identity.fingerprint}
        header = {"kind": self.kind, "format_version": FORMAT_VERSION, "seed": self.seed}
        header |= {"identity": self.identity.exact, "run": flatten(run, arrays)}
        try:
            write_archive(self.path, header, arrays)
        except OSError as error:
            if not self._warned:
                self._warned = True
                self.warn(
                    f"`checkpoint` ({self.path.name}) could not be written ({error.strerror}). The "
                    "fit goes on, and the file keeps what it last held. Free some space or use "
                    "another folder, and save the result with `to_netcdf`."
                )
        now = time.monotonic()
        self._next = now + max(_LEAST_SECONDS, _WORK_PER_WRITE * (now - began))
