"""What a site does, wherever it runs."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from numpy.random import Generator

from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array


class SiteError(RuntimeError):
    """A site of expectation propagation kept failing."""


class SiteInputError(ValueError):
    """A site's partition or model is unusable, so that trying again is pointless."""


class Tilted(NamedTuple):
    """The Gaussian with the moments of a tilted distribution."""

    factor: Array
    errors: Array  # (count, d, d + 1), whose squares add up to the Monte Carlo variance
    divergent: float = 0.0  # the share of draws


class Site(ABC):
    """One partition's likelihood and local priors. Only its arguments carry over between calls."""

    @abstractmethod
    def describe(self) -> Any:
        """Return what the coordinator needs to know before the first round."""

    @abstractmethod
    def tilted(self, cavity: Array, state: State, rng: Generator) -> tuple[Tilted, State]:
        """Match moments; `state` is what the last call learned, and is empty at first."""

    @abstractmethod
    def local_draws(self, cavity: Array, shared: Array, state: State, rng: Generator) -> Any:
        """Return draws of the local parameters that go with (chain, draw, d) shared draws."""
