"""What the Hamiltonian moves share."""

from typing import NamedTuple

import numpy as np


class StepSize(NamedTuple):
    """A step size that warm-up steers towards a target acceptance rate (Robbins-Monro)."""

    value: float
    target: float
    largest: float
    updates: int = 0

    def adapted(self, acceptance: float) -> "StepSize":
        """Take one more acceptance probability into account."""
        gain = 1.5 / (self.updates + 4.0) ** 0.6
        value = np.clip(self.value * np.exp(gain * (acceptance - self.target)), 1e-4, self.largest)
        return self._replace(value=float(value), updates=self.updates + 1)


def acceptance(log_ratio: np.ndarray | float) -> np.ndarray:
    """Return Metropolis acceptance probabilities; a trajectory that overflowed gets zero."""
    return np.where(np.isfinite(log_ratio), np.exp(np.minimum(log_ratio, 0.0)), 0.0)


def cayley(a: np.ndarray) -> np.ndarray:
    """Return about ``exp(a)``, such that ``-a`` gives exactly the inverse."""
    identity = np.eye(len(a))
    return np.linalg.solve(identity - 0.5 * a, identity + 0.5 * a)
