"""Warn of data that can be fitted but would mislead. Long tables are judged by a sample of rows."""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from latentzoo.models.common.checks import dependent_columns, duplicate_columns, listing, warn
from latentzoo.models.common.oddities import describe_codes, gross_outliers, missing_codes
from latentzoo.models.common.scales import COLLINEAR, constant_columns
from latentzoo.models.common.table import Table
from latentzoo.samplers.kernels.dense import Array

_SAMPLE = 2000
_MOST_COMPARED = 1000  # channels, where every pair is looked at
_FEW_LEVELS = 4
OUTLYING, OUTLYING_IF_HEAVY = 4.0, 12.0
"""How many times as far out as the rest a gross outlier lies, with normal tails and with heavy."""


def _some_rows(values: Array, count: int = _SAMPLE) -> Array:
    if len(values) <= count:
        return values
    return values[np.sort(np.random.default_rng(0).choice(len(values), count, replace=False))]


def centred(values: Array) -> Array:
    """Subtract each column's mean, leaving a constant column exactly zero."""
    return np.where(constant_columns(values), 0.0, values - values.mean(axis=0))


def screen_covariates(
    covariates: Table, default_prior: bool, vague: bool, argument: str = "covariates"
) -> None:
    """Refuse a second intercept, and say which covariates the data cannot tell apart."""
    values, labels = covariates.values, covariates.columns
    if not len(labels):
        return
    _screen_codes(covariates, argument)
    flat = constant_columns(values)
    if flat.any() and default_prior:
        raise ValueError(
            f"`{argument}` is constant in column {listing(labels[flat])}. The builder adds the "
            "intercept itself: drop those columns."
        )
    if "intercept" in labels.astype(str):
        raise ValueError(
            f"`{argument}` has a column named 'intercept', which is the name of the column that "
            "the builder adds. Drop or rename it."
        )
    remote = ~flat & (np.abs(values.mean(axis=0)) > 1e5 * values.std(axis=0))
    if remote.any():
        raise ValueError(
            f"`{argument}` has a mean over 100,000 times its spread in column "
            f"{listing(labels[remote])}, so rounding error would confuse it with the intercept. "
            "Subtract a typical value first."
        )
    tied = dependent_columns(centred(values), COLLINEAR)
    if len(tied) and not vague:
        warn(
            f"`{argument}` are collinear in columns {listing(labels[tied])}, counting the "
            "intercept. Predictions are sound, but only the prior separates their coefficients. "
            "Drop one of them, or centre covariates before taking powers or products."
        )


def _screen_codes(table: Table, argument: str, least: float = 0.0) -> list[int]:
    """Warn of codes for missing, and return their columns."""
    codes = missing_codes(table.values, least)
    if codes:
        found, values = describe_codes(codes, table.columns)
        warn(
            f"`{argument}` has {found}. If that is a code for missing, replace it by NaN, or pass "
            f"`missing={values}` to `lz.read_table`."
        )
    return list(codes)


def screen_values(
    table: Table, argument: str, outlying: float = OUTLYING, counts: bool = False
) -> None:
    """Warn of single values that would dominate a column, and of trials that are there twice."""
    coded = _screen_codes(table, argument, 90.0 * counts)  # a count of 9 is a burst
    outliers = gross_outliers(table.values, outlying, 3.0 * counts)
    if columns := [column for column in outliers if column not in coded]:
        row = outliers[columns[0]]
        warn(
            f"`{argument}` has a gross outlier in column {listing(table.columns[columns])}, such "
            f"as {table.values[row, columns[0]]:g} in row {listing([table.obs[row]])}, and the fit "
            "will bend to it. Correct it, or replace it by NaN."
        )
    if table.trials is not None:
        trials = table.split(table.values)
        # Nearly empty trials can be alike by chance.
        full = [k for k, trial in enumerate(trials) if np.count_nonzero(np.abs(trial) > 0) >= 30]
        again = pd.Index([hash(trials[k].tobytes()) for k in full]).duplicated()
        if again.any():
            warn(
                f"`{argument}` has the same values in trial {listing(table.trials[full][again])} "
                "as in an earlier one, so they count twice and intervals will be too narrow. Drop "
                "the copies, or check how the trials were cut."
            )


def screen_layout(table: Table, argument: str, is_series: bool) -> None:
    """Warn of a table whose rows do not seem to be observations."""
    values, (n, p) = table.values, table.values.shape
    if n == p > 2 and table.trials is None:
        lower = ~np.isnan(values) & np.isnan(values.T)
        mirrored = np.isclose(values, values.T, rtol=1e-3, atol=0) | lower | lower.T
        if mirrored.all() and (np.diagonal(values) > 0).all():
            warn(
                f"`{argument}` is square and symmetric, like a correlation or covariance matrix, "
                "but its rows are fitted as observations. Pass the observations themselves."
            )
    if p <= (max(table.lengths) if is_series else 2 * n) or min(max(table.lengths), p) < 3:
        return
    # Neighbours differ less along the observations than across channels, each with its own level.
    part = np.nan_to_num(values[:_SAMPLE] - np.nanmean(values[:_SAMPLE]))
    down, across = (np.mean(np.diff(part, axis=axis) ** 2) for axis in (0, 1))
    named_rows = table.rows.dtype.kind == "U" and not table.named_columns
    few_rows = p >= 10 * n and n <= 64 and not table.named_columns
    if named_rows or few_rows or down > (1.5 if is_series else 3.0) * across:
        rows = f"{n} rows" if table.trials is None else f"trials of {max(table.lengths)} rows"
        warn(
            f"`{argument}` has {rows} and {p} channels, and looks transposed. Observations must "
            "run down the rows: if they do not, swap the last two axes."
        )


def _screen_rank(table: Table, usable: np.ndarray, argument: str) -> None:
    if not 2 < usable.sum() <= _MOST_COMPARED:
        return
    values = _some_rows(table.values, max(_SAMPLE, 3 * usable.sum()))[:, usable]
    values = values[~np.isnan(values).any(axis=1)]
    if len(values) < 1.2 * values.shape[1] + 10:
        return
    varies = ~constant_columns(values)
    spectrum, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(values[:, varies], rowvar=False)))
    null = spectrum < 1e-8
    # Rounding hides an exact constraint, but leaves it far below the noise.
    null[:1] |= len(spectrum) > 2 and spectrum[0] < min(1e-4, spectrum[1] / 300)
    if null.any():
        involved = np.linalg.norm(axes[:, null], axis=1) > 0.02 / np.sqrt(len(axes))
        warn(
            f"`{argument}` is of deficient rank: column "
            f"{listing(table.columns[usable][varies][involved])} are linearly dependent, as after "
            "an average reference, in shares of a whole, or with a total among them. The noise "
            f"will seem to vanish. Drop {null.sum()} of those columns."
        )


def screen_channels(table: Table, argument: str = "data") -> None:
    """Warn of copies and other exact dependence, which a latent will be spent on explaining."""
    usable = ~constant_columns(table.values) & ((~np.isnan(table.values)).sum(axis=0) > 10)
    if usable.sum() < 2:
        return
    groups = duplicate_columns(table.values[:, usable])
    if groups:
        copies = "; ".join(listing(table.columns[usable][group]) for group in groups[:5])
        warn(
            f"`{argument}` has columns that are copies of each other, up to units: {copies}. "
            "The model can explain that only by a latent with no noise. Keep one of each set."
        )
    else:
        _screen_rank(table, usable, argument)


def screen_levels(table: Table) -> None:
    """Warn of items with so few values that normal factors misdescribe them."""

    def levels(values: Array) -> np.ndarray:
        return 1 + (np.diff(np.sort(values, axis=0), axis=0) > 0).sum(axis=0)

    suspects = np.flatnonzero(levels(_some_rows(table.values, 200)) <= _FEW_LEVELS)
    values = table.values[:, suspects]
    count, enough = levels(values), (~np.isnan(values)).sum(axis=0) >= 30
    if len(few := suspects[(count > 1) & (count <= _FEW_LEVELS) & enough]):
        warn(
            f"`data` has at most {_FEW_LEVELS} different values in column "
            f"{listing(table.columns[few])}. Fitted as normal, such items get loadings that are "
            "too small and can suggest spurious factors. Sum them into scales, or write the model "
            "with a Bernoulli or ordinal likelihood and pass that to `lz.fit`."
        )


def screen_overlap(table: Table, every_pair: bool) -> None:
    """Warn of channels never observed together. Unless `every_pair`, others may link them."""
    seen = ~np.isnan(table.values)
    if seen.all(axis=1).any() or seen.shape[1] > _MOST_COMPARED:
        return
    weights = seen.astype(np.float32)
    linked = weights.T @ weights > 0
    if not every_pair:
        group = connected_components(linked, directed=False)[1]
        linked = group[:, None] == group
    if not linked.all():
        pairs = [
            tuple(table.columns[pair].tolist()) for pair in np.argwhere(np.triu(~linked))[:100]
        ]
        warn(
            f"`data` never has the columns {listing(pairs, 3)} observed in the same row, so "
            "their covariance comes from the prior or the starting point, not from the data. Do "
            "not interpret it, or add rows that have both."
        )


def screen_rates(table: Table, argument: str) -> None:
    """Warn of whole numbers that are not counts."""
    values = np.nan_to_num(_some_rows(table.values))
    positive = values[values > 0].astype(np.int64)
    if len(positive) < 20 or positive.min() == 1:
        return
    step, zeros = np.gcd.reduce(positive), (_some_rows(table.values) == 0)[:, values.any(axis=0)]
    if (step > 1 and len(np.unique(positive)) > 1) or (positive.min() > 3 and zeros.mean() > 0.1):
        warn(
            f"`{argument}` has no value between 0 and {positive.min()} in column "
            f"{listing(table.columns[values.any(axis=0)])}, so these look like rates, not counts. "
            "Multiply rates in Hz by the bin width in seconds, and round."
        )
