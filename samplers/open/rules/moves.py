"""What every derived update offers to the sweep, to the optimiser and to the check."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from numpy.random import Generator

from latentzoo.samplers.base import State, Update
from latentzoo.samplers.open.read.expressions import Values


class NoMode(ValueError):
    """A conditional density grows without bound."""


class Stranded(FloatingPointError):
    """A variable's conditional density is zero, or has no finite integral, where the chain is."""

    def __str__(self) -> str:
        return (
            f"The conditional density of `{self.args[0]}` is improper, or has left the range of "
            "floating point. Give it a proper prior that vanishes at zero, and rescale data that "
            "are extreme."
        )


class Claim(NamedTuple):
    """Two states, and how far an update takes the log density to rise from one to the other."""

    before: State
    after: State
    change: float


class Move(ABC):
    """An update that leaves the posterior as it is, given any random weights.

    A move keeps nothing of a chain. What it tunes is in the chain's state.
    """

    description: Update

    @abstractmethod
    def draw(self, values: Values, rng: Generator, tuning: bool) -> None:
        """Update the variables."""

    @abstractmethod
    def climb(self, values: Values) -> None:
        """Move them to their conditional mode, in natural parameters."""

    def parts(self) -> Sequence["Move"]:
        """Return the moves whose claims prove this one."""
        return (self,)

    def claim(self, values: Values, rng: Generator) -> Claim:
        """Make a random change of the kind that `draw` makes, and price it by the same numbers."""
        raise NotImplementedError
