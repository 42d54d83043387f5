"""Correlation between rows: its precision, and the conditional of its parameter."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import optimize, sparse

from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.slices import Along, slice_within


class Trials:
    """Where each trial begins; rows of different trials are independent."""

    def __init__(self, lengths: tuple[int, ...]) -> None:
        self.lengths = np.array([length for length in lengths if length], dtype=np.int64)
        self.n, self.starts = int(self.lengths.sum()), np.cumsum(self.lengths) - self.lengths
        self.of_row = np.repeat(np.arange(len(self.lengths)), self.lengths)
        self.position = np.arange(self.n) - self.starts[self.of_row]
        self.linked = (self.position > 0) * 1.0  # whether a row follows one of its own trial

    def sums(self, a: Array) -> Array:
        """Sum down the rows of each trial."""
        return np.add.reduceat(a, self.starts)

    def lagged(self, a: Array, lag: int) -> Array:
        """Delay a (row, column) array, with zeros before each trial."""
        return np.roll(a, lag, axis=0) * (self.position >= lag)[:, None]

    @cached_property
    def _neighbours(self) -> Any:
        ones = [np.ones(self.n - 1), np.ones(self.n), np.ones(self.n - 1)]
        return sparse.diags_array(ones, offsets=[-1, 0, 1], format="csr")

    def tridiagonal(self, diagonal: Array, beside: Array) -> Any:
        """Return a symmetric sparse matrix, several times sooner than `diags_array` would."""
        values = np.column_stack([diagonal[:-1], beside, beside]).ravel()
        layout = self._neighbours
        return sparse.csr_array((np.append(values, diagonal[-1]), layout.indices, layout.indptr))

    @cached_property
    def independent(self) -> "RowPrecision":
        """The precision of uncorrelated rows."""
        identity = sparse.eye_array(self.n, format="csr")
        return RowPrecision(self, identity, None, np.zeros(len(self.lengths)))


class RowPrecision(NamedTuple):
    """A sparse matrix, plus for each trial a constant times a block of ones."""

    trials: Trials
    matrix: Any
    constants: Array | None
    log_determinants: Array  # by trial

    def apply(self, a: Array) -> Array:
        """Multiply a (row, column) array by the precision."""
        out = self.matrix @ a
        if self.constants is not None:
            out += (self.constants[:, None] * self.trials.sums(a))[self.trials.of_row]
        return out


class Correlation(NamedTuple):
    """One matrix of correlation between rows, with its prior."""

    kind: str  # "known", "unstructured", "intraclass" or "ar1"
    name: str  # of its variable in the graph
    matrix: Array  # the known matrix, or the scale of an unstructured one
    settings: Array  # (df,) if unstructured; else the Beta's (a, b), the book's weight and guess

    def lowest(self, trials: Trials) -> float:
        """Return the lower bound of ``rho``."""
        return -1.0 / max(int(trials.lengths.max()) - 1, 1) if self.kind == "intraclass" else -1.0

    def precision(self, trials: Trials, value: Array | None) -> RowPrecision:
        """Return the precision at a value of the variable."""
        if self.kind in {"known", "unstructured"}:
            inverse = np.linalg.inv(self.matrix if value is None else value)
            volume = np.linalg.slogdet(inverse)[1]
            return RowPrecision(trials, sparse.csr_array(inverse), None, np.array([volume]))
        rho, links = float(np.asarray(value)), trials.lengths - 1
        if self.kind == "intraclass":
            matrix = trials.independent.matrix / (1.0 - rho)
            volume = links * np.log1p(-rho) + np.log1p(links * rho)
            return RowPrecision(trials, matrix, -rho / (1.0 - rho) / (1.0 + links * rho), -volume)
        beside = -rho * trials.linked[1:] / (1.0 - rho**2)
        diagonal = 1.0 - rho * (np.append(0.0, beside) + np.append(beside, 0.0))
        matrix = trials.tridiagonal(diagonal, beside)
        return RowPrecision(trials, matrix, None, -links * np.log1p(-(rho**2)))

    def _wishart_terms(self, trials: Trials, rho: Any, weight: float, k: Any, log: Any) -> Any:
        """Return ``-(weight log|Phi| + tr(Phi^-1 T)) / 2`` from the statistics `k` of ``T``."""
        n, links = trials.n, trials.n - len(trials.lengths)
        if self.kind == "ar1":
            trace = k[0] + (rho**2 * k[2] - 2.0 * rho * k[1]) / (1.0 - rho**2)
            return -0.5 * (weight * links * log(1.0 - rho**2) + trace)
        sizes, counts = np.unique(trials.lengths, return_counts=True)
        total = weight * (n - counts.sum()) * log(1.0 - rho) + k[0] / (1.0 - rho)
        for size, count, square in zip(sizes, counts, k[1:], strict=True):
            shared = 1.0 + (size - 1) * rho
            total += weight * count * log(shared) - rho * square / (shared * (1.0 - rho))
        return -0.5 * total

    def log_prior(self, trials: Trials, rho: Any, log: Any = np.log) -> Any:
        """Return the unnormalised log prior of ``rho``, for NumPy or PyTensor values."""
        a, b, weight, guess = self.settings
        if not weight:
            return (a - 1.0) * log(rho - self.lowest(trials)) + (b - 1.0) * log(1.0 - rho)
        if self.kind == "ar1":
            links = trials.n - len(trials.lengths)
            k = np.array([trials.n, links * guess, 2 * links])
        else:
            sizes, counts = np.unique(trials.lengths, return_counts=True)
            k = np.append(trials.n, counts * sizes * (1.0 + (sizes - 1) * guess))
        return self._wishart_terms(trials, rho, weight, weight * k, log)

    def prior_table(self, trials: Trials) -> tuple[Array, Array, float]:
        """Return a fine grid, the prior's distribution function on it, and its log normaliser."""
        low = self.lowest(trials)
        edges = low + (1.0 - low) * np.sin(np.linspace(0.0, 0.5 * np.pi, 20_001)) ** 2
        density = self.log_prior(trials, 0.5 * (edges[1:] + edges[:-1]))
        mass = np.append(0.0, np.cumsum(np.exp(density - density.max()) * np.diff(edges)))
        return edges, mass / mass[-1], float(density.max() + np.log(mass[-1]))

    def conditional(self, trials: Trials, white: Array) -> Callable[[float], float]:
        """Return the log density of ``rho`` given columns that have no other correlation."""
        squares = np.einsum("ij,ij->i", white, white)
        if self.kind == "ar1":
            beside, linked = np.einsum("ij,ij->i", white[1:], white[:-1]), trials.linked[1:]
            k = [squares.sum(), linked @ beside, linked @ (squares[1:] + squares[:-1])]
        else:
            group = np.unique(trials.lengths, return_inverse=True)[1]
            k = [squares.sum(), *np.bincount(group, (trials.sums(white) ** 2).sum(axis=1))]
        width = white.shape[1]
        return lambda rho: (
            self._wishart_terms(trials, rho, width, k, np.log) + self.log_prior(trials, rho)
        )

    def update_rho(
        self, rng: Generator, trials: Trials, white: Array, rho: float, draw: bool
    ) -> float:
        """Slice-sample ``rho`` from its whole range, or maximise it."""
        density, low, high = self.conditional(trials, white), self.lowest(trials) + 1e-12, 1 - 1e-12
        if not draw:
            # A root of the slope is found far more exactly than a maximum is.
            def slope(x: float) -> float:
                return float(np.imag(density(x + 1e-30j)))  # type: ignore[arg-type]

            peaks = slope(low) > 0 > slope(high)
            best = optimize.brentq(slope, low, high, xtol=1e-14) if peaks else rho
            return float(best) if density(best) >= density(rho) - 1e-9 else rho
        line = Along(lambda step: density(rho + step))
        return rho + slice_within(rng, line, density(rho), low - rho, high - rho)[0]
