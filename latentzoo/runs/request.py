"""The checked arguments of a fit."""

from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from latentzoo.models.common.checks import (
    checked_seed,
    checkpoint_path,
    positive_number,
    whole_number,
)
from latentzoo.samplers.drivers.executors import require_executor
from latentzoo.samplers.drivers.threads import available_cores

MAX_ITERATIONS = 5000
_USUAL_DRAWS, _USUAL_DOUBLINGS = 1000, 3
_LEAST = {"tune": 0, "extend": 0, "thin": 1, "n_starts": 1}


@dataclass(kw_only=True)
class Request:
    """The fields are as in `fit`."""

    method: str
    draws: int
    chains: int
    random_seed: Any
    progressbar: bool
    tolerance: float | None
    max_iterations: int
    checkpoint: Any
    executor: Any
    options: dict[str, Any] = field(default_factory=dict)
    tune: int | None = None
    start: xr.DataTree | None = None
    cores: Any = None
    thin: int | None = None
    extend: int | None = None
    align: bool = True
    log_likelihood: bool = False
    latent_budget: float | None = None
    n_starts: int | None = None

    def __post_init__(self) -> None:
        self.cores = available_cores() if self.cores is None else self.cores
        for name in ("draws", "chains", "cores", "max_iterations"):
            setattr(self, name, whole_number(getattr(self, name), name))
        for name, least in _LEAST.items():
            if (value := getattr(self, name)) is not None:
                setattr(self, name, whole_number(value, name, least))
        for name in ("latent_budget", "tolerance"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, positive_number(value, name))
        if self.executor is not None:
            require_executor(self.executor)
        self.checkpoint = checkpoint_path(self.checkpoint)
        self.seed = checked_seed(self.random_seed)

    @property
    def most_doublings(self) -> int:
        """How often an unconverged run may be doubled."""
        by_default = self.thin is None and self.draws >= _USUAL_DRAWS and self.method != "nuts"
        return _USUAL_DOUBLINGS * by_default if self.extend is None else self.extend
