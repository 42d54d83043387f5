"""What the Hamiltonian moves share."""

import numpy as np


class StepSize:
    """A step size that warm-up steers towards a target acceptance rate (Robbins-Monro)."""

    def __init__(self, value: float, target: float, largest: float) -> None:
        self.value, self.target, self.largest = value, target, largest
        self._count = 0

    def adapt(self, acceptance: float) -> None:
        """Take one more acceptance probability into account."""
        self._count += 1
        gain = 1.5 / (self._count + 3.0) ** 0.6
        self.value = float(
            np.clip(self.value * np.exp(gain * (acceptance - self.target)), 1e-4, self.largest)
        )


def acceptance(log_ratio: np.ndarray | float) -> np.ndarray:
    """Return Metropolis acceptance probabilities; a trajectory that overflowed gets zero."""
    return np.where(np.isfinite(log_ratio), np.exp(np.minimum(log_ratio, 0.0)), 0.0)


def cayley(a: np.ndarray) -> np.ndarray:
    """Return about ``exp(a)``, such that ``-a`` gives exactly the inverse."""
    identity = np.eye(len(a))
    return np.linalg.solve(identity - 0.5 * a, identity + 0.5 * a)
