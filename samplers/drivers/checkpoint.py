"""The state of a run of chains, on disk. `docs/results.md` describes the format."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from latentzoo.samplers.base import State
from latentzoo.samplers.drivers import archive
from latentzoo.samplers.kernels.dense import Array

FORMAT_VERSION = 1
_KIND = "chains"
_LEAST_SECONDS = 5.0
_WORK_PER_WRITE = 20.0  # so that writing takes at most a twentieth of the time


def read_identity(path: Path) -> dict[str, Any]:
    """Return what a file says of its run."""
    return archive.read_archive(path, _KIND, FORMAT_VERSION)[0]["identity"]


@dataclass
class Checkpoint:
    """A file, and the run that it must be of."""

    path: Path
    identity: dict[str, Any]  # as JSON types, by the words that an error should use
    fingerprint: Array  # numbers that change if the prior does
    seed: int
    starts: list[State] = field(default_factory=list)
    progress: dict[str, Any] | None = None
    """What `run_chains` last saved."""
    fingerprint_of: str = "prior"
    _next: float = 0.0

    def read(self, seed_given: bool) -> None:
        """Take the seed, the starts and the progress from the file, if it exists."""
        if not self.path.exists():
            return
        header, arrays = archive.read_archive(self.path, _KIND, FORMAT_VERSION)
        differing = [k for k, value in self.identity.items() if header["identity"].get(k) != value]
        if not differing and not np.allclose(
            arrays["fingerprint"], self.fingerprint, rtol=1e-9, atol=0, equal_nan=True
        ):
            differing = [self.fingerprint_of]
        if seed_given and self.seed != header["seed"]:
            differing.append("`random_seed`")
        archive.refuse_other_run(differing)
        self.seed = header["seed"]
        self.starts, self.progress = archive.unflatten(header["run"], arrays)

    @property
    def due(self) -> bool:
        """Whether it is time to write again."""
        return time.monotonic() >= self._next

    def write(self, progress: dict[str, Any]) -> None:
        """Replace the file."""
        began, arrays = time.monotonic(), {"fingerprint": self.fingerprint}
        header = {"kind": _KIND, "format_version": FORMAT_VERSION, "identity": self.identity}
        header |= {"seed": self.seed, "run": archive.flatten([self.starts, progress], arrays)}
        archive.write_archive(self.path, header, arrays)
        now = time.monotonic()
        self._next = now + max(_LEAST_SECONDS, _WORK_PER_WRITE * (now - began))
