"""Look for columns that carry no information of their own."""

import numpy as np

from latentzoo.models.common.checks import dependent_columns, duplicate_columns, listing, warn
from latentzoo.models.common.scales import COLLINEAR, constant_columns
from latentzoo.models.common.table import Table
from latentzoo.samplers.kernels.dense import Array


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


def screen_channels(table: Table, argument: str = "data") -> None:
    """Warn of copies, which a latent will be spent on explaining."""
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
