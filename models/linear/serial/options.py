"""Check the options of a linear builder, and complete the prior of what they add."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentzoo.models.common.checks import (
    choice,
    finite_array,
    listing,
    positive_definite,
    positive_number,
    square_matrix,
    warn,
    whole_number,
)
from latentzoo.models.common.table import screen_spacing
from latentzoo.models.linear.defaults import Residuals
from latentzoo.models.linear.prior import LinearPrior
from latentzoo.models.linear.specification import LinearSpecification
from latentzoo.samplers.drivers.memory import require_memory
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.serial.correlation import Correlation, Trials
from latentzoo.samplers.linear.serial.problem import Options

_LINKED_TRIALS = 50
_SETTINGS = {
    "step_df": {"random_walk"},
    "step_scale": {"random_walk"},
    "rho_beta": {"ar1", "intraclass"},
    "rho_guess": {"ar1", "intraclass"},
    "row_df": {"unstructured"},
    "row_scale": {"unstructured"},
    "student_df": {"student"},
    "ar_var": {"autoregressive"},
}
DENSE_ROWS = 500
"""The most rows for a known or unstructured matrix, whose cost grows with their cube."""


@dataclass(frozen=True, eq=False)
class Request:
    """A builder's options as the user gave them."""

    delays: Any = None
    covariate_delays: Any = None
    varying: Any = None
    row_correlation: Any = None
    source_row_correlation: Any = "shared"
    sources: Any = "gaussian"
    ar_order: Any = 2

    @property
    def shared(self) -> bool:
        """Whether the sources follow the noise's correlation."""
        return (
            isinstance(self.source_row_correlation, str) and self.source_row_correlation == "shared"
        )

    @property
    def delayed(self) -> bool:
        """Whether delays of either kind were given."""
        return self.delays is not None or self.covariate_delays is not None

    @property
    def words(self) -> set[str]:
        """The options that were chosen by name."""
        given = (self.varying, self.row_correlation, self.source_row_correlation, self.sources)
        return {option for option in given if isinstance(option, str)}

    def screen(self, prior: LinearPrior | str | None) -> None:
        """Point out settings of options that are not in use."""
        if self.ar_order != Request.ar_order and self.sources != "autoregressive":
            raise ValueError('`ar_order` needs `sources="autoregressive"`. Add that, or drop it.')
        idle = [
            name
            for name, options in _SETTINGS.items()
            if getattr(prior, name, None) is not None and not self.words & options
        ]
        if idle:
            warn(
                f"`prior` sets {listing(idle)}, for options that this model does not use. They "
                "have no effect; turn the options on, or leave them out.",
                UserWarning,
            )

    @property
    def residuals(self) -> Residuals:
        """Whether the noise has a ``rho`` to learn."""
        rows = self.row_correlation
        learned = isinstance(rows, str) and rows in {"ar1", "intraclass"}
        return "correlated" if learned else "independent"

    @property
    def needs_pilot(self) -> bool:
        """Whether a fit that ignores these options would misjudge the noise."""
        dense = self.row_correlation is not None and self.residuals == "independent"
        return dense or self.delayed or self.varying is not None

    def without_latents(self) -> "Request":
        """Return the options that concern the covariates and the noise."""
        return Request(None, self.covariate_delays, self.varying, self.row_correlation)

    @property
    def links_rows(self) -> bool:
        """Whether a row depends on the others of its trial."""
        serial = {"random_walk", "ar1", "intraclass", "autoregressive"}
        return self.delayed or bool(self.words & serial)

    @property
    def plain(self) -> bool:
        """Whether no option is in use."""
        given = [self.delays, self.covariate_delays, self.varying, self.row_correlation]
        given += [] if self.shared else [self.source_row_correlation]
        return self.sources == "gaussian" and all(value is None for value in given)


def _by_label(value: Any, argument: str, channels: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Arrange labelled delays as (channel, column). Labels must match; positions need not."""
    by_channel = set(value.index) == set(channels)
    if value.ndim == 2 and not by_channel and set(value.columns) == set(channels):
        value, by_channel = value.T, True
    if value.ndim == 1 and value.index.equals(pd.RangeIndex(len(value))):
        return value.to_numpy()
    wanted = [channels, columns] if value.ndim == 2 else [channels if by_channel else columns]
    for axis, labels in enumerate(wanted):
        own = value.axes[axis]
        if set(own) == set(labels):
            value = value.take(own.get_indexer(labels), axis=axis)
        elif not isinstance(own, pd.RangeIndex) and labels.dtype.kind not in "iu":
            raise ValueError(
                f"`{argument}` is labelled {listing(own)}, but the model has {listing(labels)}. "
                "Correct the labels, or pass a plain array."
            )
    each_channel = value.ndim == 1 and by_channel
    return np.tile(value.to_numpy()[:, None], len(columns)) if each_channel else value.to_numpy()


def _delays(
    value: Any, argument: str, spec: LinearSpecification, columns: np.ndarray
) -> NDArray[np.int64]:
    shape = (len(spec.table.columns), len(columns))
    value = pd.Series(value) if isinstance(value, dict) else value
    if isinstance(value, pd.DataFrame | pd.Series):
        value = _by_label(value, argument, spec.table.columns, columns)
    delays = finite_array(0 if value is None else value, argument)
    if delays.shape == shape[:1] and shape[1] == 1:
        delays = delays[:, None]
    if delays.shape not in {(), shape[1:], shape} or (value is not None and not shape[1]):
        what = "source" if argument == "delays" else "covariate"
        raise ValueError(
            f"`{argument}` has shape {delays.shape}. Pass shape {shape}, a row for each channel "
            f"and a column for each {what}, or one delay for each {what}."
        )
    if (delays < 0).any():
        raise ValueError(
            f"`{argument}` has a negative delay. Count from the channel that is reached first, by "
            "subtracting each column's minimum."
        )
    if (delays != np.round(delays)).any():
        raise ValueError(f"`{argument}` has a fractional delay. Give whole numbers of rows.")
    if delays.max(initial=0) >= max(spec.table.lengths):
        raise ValueError(
            f"`{argument}` has a delay of {delays.max():g} rows, but the data are only "
            f"{max(spec.table.lengths)} long. Delays are in rows, not in units of time."
        )
    return np.full(shape, delays).astype(np.int64)


def _rho_settings(prior: LinearPrior, kind: str, trials: Trials, width: int) -> Array:
    beta = finite_array((2.0, 2.0) if prior.rho_beta is None else prior.rho_beta, "prior.rho_beta")
    if beta.shape != (2,) or (beta <= 0).any():
        raise ValueError("`prior.rho_beta` must be two positive numbers, or the prior is improper.")
    if prior.rho_guess is None:
        return np.append(beta, [0.0, 0.0])
    guess = finite_array(prior.rho_guess, "prior.rho_guess")
    low = Correlation(kind, "", beta, beta).lowest(trials)
    if guess.ndim or not low < guess < 1:
        raise ValueError(f"`prior.rho_guess` is {guess}. Pass a number between {low:.3g} and 1.")
    return np.append(beta, [width, guess])


def _correlation(
    value: Any, argument: str, trials: Trials, prior: LinearPrior, width: int
) -> Correlation | None:
    """Return one matrix between rows, which `width` columns follow."""
    if value is None:
        return None
    kind = "known"
    if isinstance(value, str):
        kind = choice(value, argument, ["ar1", "intraclass", "unstructured"])
    prefix, n = "source_" * argument.startswith("source"), trials.n
    if kind in {"ar1", "intraclass"}:
        settings = _rho_settings(prior, kind, trials, width)
        return Correlation(kind, f"{prefix}rho", np.empty(0), settings)
    if n > DENSE_ROWS or len(trials.lengths) > 1:
        raise ValueError(
            f"`{argument}` is a dense matrix, which takes one table of at most {DENSE_ROWS} rows, "
            f'and `data` has {n} in {len(trials.lengths)}. Use "ar1" or "intraclass", whose cost '
            "is linear."
        )
    if kind == "known":
        matrix = finite_array(value, argument)
        if matrix.shape != (n, n):
            raise ValueError(
                f"`{argument}` has shape {matrix.shape}. Pass {(n, n)}, as `data` has {n} rows."
            )
        matrix = positive_definite(matrix, argument)
        return Correlation(kind, f"{prefix}row_cov", matrix, np.empty(0))
    df = 2.0 * n + 1 if prior.row_df is None else positive_number(prior.row_df, "prior.row_df")
    if df <= n - 1:
        raise ValueError(f"`prior.row_df` is {df:g}, which is improper. It must be above {n - 1}.")
    scale = max(df - n - 1, 1.0) if prior.row_scale is None else prior.row_scale
    matrix = square_matrix(scale, n, "prior.row_scale", "row")
    return Correlation(kind, f"{prefix}row_cov", matrix, np.array([df]))


def row_prior(prior: LinearPrior, request: Request) -> tuple[LinearPrior, Array | None]:
    """Split off a prior mean that differs from row to row, which only one option takes."""
    if np.ndim(prior.coef_mean) != 3 or request.varying != "independent":  # type: ignore[arg-type]
        return prior, None
    means = finite_array(prior.coef_mean, "prior.coef_mean")
    return replace(prior, coef_mean=means.mean(axis=0)), means


def resolve_options(
    request: Request, spec: LinearSpecification, prior: LinearPrior, means: Array | None
) -> Options:
    """Return the options for a model that is otherwise `spec`."""
    (n, p), m, trials = spec.table.values.shape, len(spec.latent_labels), Trials(spec.table.lengths)
    if n < 2:
        raise ValueError("`data` has one row, so options that relate rows do not apply. Drop them.")
    varying = "no"
    if request.varying is not None:
        varying = choice(request.varying, "varying", ["independent", "random_walk"])
    own = _delays(request.covariate_delays, "covariate_delays", spec, spec.covariates.columns)
    hidden = _delays(request.delays, "delays", spec, spec.latent_labels)
    delays = np.hstack([np.zeros((p, 1), np.int64), own, hidden])
    require_memory(
        40.0 * spec.full_noise * delays.size**2,
        f"Updating the coefficients of {p:,} channels together",
        'Use `noise="diagonal"`, or fewer channels.',
    )
    require_memory(
        24.0 * p**2,
        f"A matrix over {p:,} channels, which every option keeps,",
        "Fit fewer channels at a time, or leave out `varying` and the other options.",
    )
    gaussian = request.sources == "gaussian"
    if not (gaussian or request.shared or request.source_row_correlation is None):
        raise ValueError(
            f'`source_row_correlation` cannot go with `sources="{request.sources}"`, which has its '
            "own law from row to row. Leave it out; `row_correlation` then applies to the noise."
        )
    follows = request.shared and gaussian and m > 0
    width = p + m * follows
    noise_rows = _correlation(request.row_correlation, "row_correlation", trials, prior, width)
    source_rows = noise_rows if follows else None
    if not request.shared:
        separate = request.source_row_correlation
        source_rows = _correlation(separate, "source_row_correlation", trials, prior, m)

    intraclass = noise_rows is not None and noise_rows.kind == "intraclass"
    if varying == "random_walk" and intraclass and len(trials.lengths) > _LINKED_TRIALS:
        raise ValueError(
            f'`varying="random_walk"` with intraclass rows takes at most {_LINKED_TRIALS} trials, '
            f"since it couples them all, and `data` has {len(trials.lengths)}. Use "
            '`row_correlation="ar1"`.'
        )
    values = spec.covariates.values
    offset = own.any(axis=0) & (np.abs(values.mean(axis=0)) > 3 * values.std(axis=0))
    if offset.any():
        warn(
            f"`covariates` {listing(spec.covariates.columns[offset])} are far from zero, but a "
            "delayed covariate counts as zero before each trial, so the first rows will dominate "
            "the fit. Centre them, unless they really were zero."
        )
    ordered = any(rows and rows.kind == "ar1" for rows in (noise_rows, source_rows))
    if ordered or delays.any() or varying == "random_walk" or request.sources == "autoregressive":
        screen_spacing(spec.table, "data")

    if means is not None and means.shape != (n, *spec.prior.coef_mean.shape):
        raise ValueError(
            f"`prior.coef_mean` has shape {means.shape}. With a mean for each row, pass "
            f"{(n, *spec.prior.coef_mean.shape)}."
        )
    shape = (n if varying == "independent" else 1, *spec.prior.coef_mean.shape)
    guess = spec.problem.guess
    # Over the whole series, the least drift that the prior expects is a third of the noise.
    usual = 0.1 / n / guess.design_scale**2
    stated = usual if prior.step_scale is None else prior.step_scale
    scale = finite_array(stated, "prior.step_scale")
    if scale.shape not in {(), shape[2:]} or (scale <= 0).any():
        raise ValueError(f"`prior.step_scale` must be above zero: one number, or {shape[2]}.")

    def number(name: str, default: float) -> float:
        value = getattr(prior, name)
        return default if value is None else positive_number(value, f"prior.{name}")

    noise = guess.state.noise
    return Options(
        delays=delays,
        varying=varying,
        coef_means=np.full(shape, spec.prior.coef_mean if means is None else means),
        step_df=number("step_df", 1.0),
        step_scale=np.full(shape[2], scale),
        step_unit=np.array(np.diag(noise) if spec.full_noise else noise[:, 0]),
        noise_rows=noise_rows,
        source_rows=source_rows,
        sources=request.sources,
        student_df=number("student_df", 4.0),
        ar_order=whole_number(request.ar_order, "ar_order"),
        ar_var=number("ar_var", 1.0),
    )
