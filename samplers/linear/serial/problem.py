"""A linear model with its options, and the pieces of its joint density."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, stats

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.densities import log_inverse_gammas, log_inverse_wishart, log_normal
from latentzoo.samplers.linear.problem import Problem
from latentzoo.samplers.linear.records import CONJUGATE, DENSE
from latentzoo.samplers.linear.serial.correlation import Correlation, RowPrecision, Trials

_LOG_TWO_PI = np.log(2 * np.pi)


class Options(NamedTuple):
    """What sets the model apart from the plain one, with the prior of what that adds."""

    delays: NDArray[np.int64]  # (p, k)
    varying: str  # "no", "independent" or "random_walk"
    coef_means: Array  # (n, p, k) if independent, and else (1, p, k)
    step_df: float
    step_scale: Array  # (k,)
    step_unit: Array  # (p,) what stands in for the noise in a generalised prior on the steps
    noise_rows: Correlation | None
    source_rows: Correlation | None  # equal to `noise_rows` if they share one matrix
    sources: str  # "gaussian", "student" or "autoregressive"
    student_df: float
    ar_order: int
    ar_var: float


def _normal(misfit: float, log_determinant: float, size: int) -> float:
    return 0.5 * (log_determinant - misfit - size * _LOG_TWO_PI)


def _matrix_normal(error: Array, rows: RowPrecision, columns: Array) -> float:
    volume = error.shape[1] * rows.log_determinants.sum()
    volume += len(error) * np.linalg.slogdet(columns)[1]
    return _normal(float(np.vdot(rows.apply(error), error @ columns)), volume, error.size)


class SerialProblem:
    """The plain problem, the trials and the options. States are the graph's named variables."""

    def __init__(self, plain: Problem, lengths: tuple[int, ...], options: Options) -> None:
        self.plain, self.prior, self.options = plain, plain.prior, options
        self.trials, self.gaps = Trials(lengths), np.isnan(plain.data)
        (self.n, self.p), self.q = plain.data.shape, plain.design.shape[1]
        self.m, self.k = plain.source_mean.shape[1], options.delays.shape[1]
        self.conjugate, self.varies = self.prior.structure == CONJUGATE, options.varying != "no"
        # Channels whose coefficients are coupled, by the noise or by the prior, form a group.
        self.group = self.p if self.prior.full_noise or self.prior.structure == DENSE else 1
        self.delayed = bool(options.delays.any())
        both = (options.noise_rows, options.source_rows)
        self.unknown_rows = {c.name: c for c in both if c is not None and c.kind != "known"}
        self._last_rows: dict[str, tuple[Correlation, bytes, RowPrecision]] = {}

    @cached_property
    def reach(self) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """The (n, p, k) row that each term comes from, and whether that is within the trial."""
        inside = self.trials.position[:, None, None] >= self.options.delays
        return (np.arange(self.n)[:, None, None] - self.options.delays) * inside, inside

    @cached_property
    def path_start(self) -> tuple[Any, RowPrecision]:
        """What picks the rows of changing coefficients that have a prior mean, and their rows."""
        means, size = self.options.coef_means, self.n * self.p * self.k
        return sparse.eye_array(means.size, size, format="csr"), Trials((len(means),)).independent

    @cached_property
    def path_steps(self) -> tuple[Any, RowPrecision]:
        """What takes the steps of a random walk of coefficients, and their rows."""
        width = self.p * self.k
        shape = (self.n - 1) * width, self.n * width
        later, earlier = (sparse.eye_array(*shape, k=k, format="csr") for k in (width, 0))
        return later - earlier, Trials((self.n - 1,)).independent

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each of the model's variables."""
        shapes, options = self.plain.shapes(), self.options
        for name in shapes.keys() & {"coef", "loading"} if self.varies else ():
            shapes[name] = (self.n, *shapes[name])
        if options.varying == "random_walk":
            shapes["step_var"] = (self.k,)
        if options.sources == "autoregressive":
            shapes["ar_coef"] = (self.m, options.ar_order)
        for name, correlation in self.unknown_rows.items():
            shapes[name] = (self.n, self.n) if correlation.kind == "unstructured" else ()
        return shapes | ({"missing": (int(self.gaps.sum()),)} if self.gaps.any() else {})

    def coefficients(self, state: State) -> Array:
        """Return ``C`` as (n, p, k), or as (1, p, k) if it does not vary."""
        parts = [state[name] for name in ("coef", "loading") if name in state]
        return np.concatenate(parts, axis=-1).reshape(-1, self.p, self.k)

    def with_coefficients(self, state: State, coef: Array) -> State:
        """Invert `coefficients`."""
        coef = coef.reshape(-1, self.p, self.k) if self.varies else coef.reshape(self.p, self.k)
        loading = {"loading": coef[..., self.q :]} if self.m else {}
        return state | {"coef": coef[..., : self.q]} | loading

    def design(self, latents: Array | None) -> Array:
        """Return ``Z`` as each channel sees it, (n, p, k); without latents, only ``U``."""
        columns = self.plain.design if latents is None else np.hstack([self.plain.design, latents])
        k = columns.shape[1]
        if not self.delayed:
            return np.broadcast_to(columns[:, None], (self.n, self.p, k))
        row, inside = (a[..., :k] for a in self.reach)
        return columns[row, np.arange(k)] * inside

    def signal(self, state: State) -> Array:
        """Return the data's mean."""
        design = self.design(state.get(LATENTS))
        return np.einsum("...k,...k->...", design, self.coefficients(state))

    def filled(self, state: State) -> Array:
        """Return the data with their gaps filled in."""
        if "missing" not in state:
            return self.plain.data
        data = self.plain.data.copy()
        data[self.gaps] = state["missing"]
        return data

    def noise_precision(self, state: State) -> Array:
        """Return ``Sigma^-1`` as a matrix."""
        full = self.prior.full_noise
        return np.linalg.inv(state["noise_cov"]) if full else np.diag(1.0 / state["noise_var"])

    def noise_blocks(self, state: State) -> Array:
        """Return the same as blocks on the diagonal, one for each group of channels."""
        if self.group == 1 and not self.prior.full_noise:
            return 1.0 / state["noise_var"][:, None, None]
        return self.noise_precision(state)[None]

    def source_precision(self, state: State) -> Array:
        """Return ``R^-1``."""
        return np.linalg.inv(state["source_cov"]) if "source_cov" in state else np.eye(self.m)

    def rows(self, correlation: Correlation | None, state: State) -> RowPrecision:
        """Return the precision between rows."""
        if correlation is None:
            return self.trials.independent
        # A sweep asks many times between two changes.
        value = state.get(correlation.name)
        key = b"" if value is None else np.asarray(value).tobytes()
        last = self._last_rows.get(correlation.name)
        if last is None or last[0] is not correlation or last[1] != key:
            last = correlation, key, correlation.precision(self.trials, value)
            self._last_rows[correlation.name] = last
        return last[2]

    def coef_precisions(self, state: State) -> list[Array]:
        """Return the (group, g k, g k) prior precision of ``C``, then of any walk's steps."""
        noise, own = self.noise_blocks(state), self.prior.coef_precision
        size = self.group * self.k

        def kron(channels: Array, columns: Array) -> Array:
            return np.einsum("gij,ab->giajb", channels, columns).reshape(-1, size, size)

        out = [kron(noise, own[0]) if self.conjugate else own]
        if "step_var" in state:
            unit = np.eye(self.group) / self.options.step_unit.reshape(-1, self.group, 1)
            out.append(kron(noise if self.conjugate else unit, np.diag(1.0 / state["step_var"])))
        return out

    def coef_offsets(self, state: State) -> list[Array]:
        """Return the (row, p, k) departures that go with `coef_precisions`."""
        coef, means = self.coefficients(state), self.options.coef_means
        walks = self.options.varying == "random_walk"
        return [coef[:1] - means, np.diff(coef, axis=0)] if walks else [coef - means]

    def innovations(self, state: State) -> Array:
        """Return ``S - S0``, less what an autoregression predicts."""
        deviation = state[LATENTS] - self.plain.source_mean
        lags = enumerate(state["ar_coef"].T, 1) if "ar_coef" in state else ()
        return deviation - sum(coef * self.trials.lagged(deviation, lag) for lag, coef in lags)

    def log_likelihood(self, state: State) -> float:
        """Return the log density of the filled data."""
        rows = self.rows(self.options.noise_rows, state)
        error = self.filled(state) - self.signal(state)
        return _matrix_normal(error, rows, self.noise_precision(state))

    def log_coef_prior(self, state: State) -> float:
        """Return the log density of the coefficients."""
        total = 0.0
        precisions, offsets = self.coef_precisions(state), self.coef_offsets(state)
        for precision, offset in zip(precisions, offsets, strict=True):
            flat = offset.reshape(len(offset), *precision.shape[:2]).swapaxes(0, 1)
            volume = len(offset) * np.linalg.slogdet(precision)[1].sum()
            total += _normal(float(np.vdot(flat @ precision, flat)), volume, offset.size)
        return total

    def log_source_prior(self, state: State, rows: RowPrecision) -> float:
        """Return the log density of the latents, given the precision between their rows."""
        error, df = self.innovations(state), self.options.student_df
        if self.options.sources != "student":
            return _matrix_normal(error, rows, self.source_precision(state))
        return error.size * self._student_peak - 0.5 * (df + 1.0) * np.log1p(error**2 / df).sum()

    @cached_property
    def _student_peak(self) -> float:
        return float(stats.t.logpdf(0.0, self.options.student_df))

    @cached_property
    def _rho_normalisers(self) -> dict[str, float]:
        structured = {k: c for k, c in self.unknown_rows.items() if c.kind != "unstructured"}
        return {name: c.prior_table(self.trials)[2] for name, c in structured.items()}

    def log_density(self, state: State) -> float:
        """Return the graph's log density."""
        prior, options = self.prior, self.options
        total = self.log_likelihood(state) + self.log_coef_prior(state)
        if prior.full_noise:
            total += log_inverse_wishart(state["noise_cov"], prior.noise_df[0], prior.noise_scale)
        else:
            total += log_inverse_gammas(state["noise_var"], prior.noise_df, prior.noise_scale[:, 0])
        if self.m:
            total += self.log_source_prior(state, self.rows(options.source_rows, state))
        if "source_cov" in state:
            total += log_inverse_wishart(state["source_cov"], prior.source_df, prior.source_scale)
        if "step_var" in state:
            total += log_inverse_gammas(state["step_var"], options.step_df, options.step_scale)
        if "ar_coef" in state:
            total += log_normal(state["ar_coef"], np.sqrt(options.ar_var))
        for name, rows in self.unknown_rows.items():
            if rows.kind == "unstructured":
                total += log_inverse_wishart(state[name], rows.settings[0], rows.matrix)
            else:
                total += rows.log_prior(self.trials, state[name]) - self._rho_normalisers[name]
        return float(total)
