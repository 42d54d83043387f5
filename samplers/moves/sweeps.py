"""A chain that lists its moves."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from latentzoo.samplers.base import DIVERGING, PythonChain, State, saved_parts
from latentzoo.samplers.moves.hamiltonian import Hamiltonian

type Statistics = dict[str, float]
type Move = Callable[[bool], Statistics | None]
"""It updates the chain, is told whether to tune, and may return statistics."""


class MoveChain(PythonChain):
    """A sweep makes each of `moves` in turn.

    A `Hamiltonian` among the attributes, or in a list or dict there, has its divergences reported.
    """

    @abstractmethod
    def moves(self) -> list[Move]:
        """Return the moves of a sweep, in order."""

    @abstractmethod
    def named(self) -> State:
        """Return the present state as the graph names it."""

    @cached_property
    def hamiltonians(self) -> list[Hamiltonian]:
        """The chain's Hamiltonian moves."""
        return [move for move in saved_parts(vars(self)) if isinstance(move, Hamiltonian)]

    def aim_at(self, target_accept: float) -> None:
        for move in self.hamiltonians:
            move.step = move.step._replace(target=target_accept)

    def sweep(self, tuning: bool) -> State:
        statistics: Statistics = {}
        for move in self.moves():
            statistics |= move(tuning) or {}
        for hamiltonian in self.hamiltonians:
            statistics[DIVERGING] = statistics.get(DIVERGING, False) or hamiltonian.diverged
            hamiltonian.diverged = False
        return self.named() | {name: np.asarray(value) for name, value in statistics.items()}
