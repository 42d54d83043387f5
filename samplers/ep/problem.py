"""What a model supplies to be fitted by expectation propagation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from latentzoo.samplers.ep.prior import LogPrior
from latentzoo.samplers.ep.site import Site
from latentzoo.samplers.kernels.dense import Array


class Setup(NamedTuple):
    """The shared coordinates and where to start."""

    parameters: list[str]
    log_prior: LogPrior
    factors: Array  # each site's, then the prior's
    fingerprint: Array  # numbers that change if the data or the prior do


class Partitioned(ABC):
    """A model in pieces."""

    factory: Callable[[Any], Site]
    partitions: Mapping[Any, Any]
    moments: str
    """How tilted moments are found."""
    default_tolerance: float
    coordinates: tuple[Array, Array] | None = None
    """The matrix and offset that take the sites' coordinates to the reported ones."""

    @abstractmethod
    def setup(self, descriptions: list[Any]) -> Setup:
        """Check that the sites fit together."""

    @abstractmethod
    def named(self, shared: Array, local: list[Any]) -> Any:
        """Turn (chain, draw, d) shared draws, and each site's local ones, into the posterior."""
