"""Look for columns that carry no information of their own."""

import numpy as np

from latentzoo.models.inputs.checks import dependent_columns, duplicate_columns, listing, warn
from latentzoo.models.inputs.table import Table
from latentzoo.models.linear.defaults import COLLINEAR, constant_columns
from latentzoo.samplers.dense import Array


def _centred(values: Array) -> Array:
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
    tied = dependent_columns(_centred(values), COLLINEAR)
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


def require_identified(table: Table, covariates: Table, full_noise: bool) -> None:
    """Refuse data for which the vague prior gives an improper posterior."""
    seen, (_, p), k = ~np.isnan(table.values), table.values.shape, len(covariates.columns) + 1
    remedy = 'so `prior="vague"` gives an improper posterior.'
    for channels in [np.arange(p)] if full_noise or seen.all() else np.arange(p)[:, None]:
        rows = seen[:, channels].all(axis=1)
        needed = k + (p if full_noise else 1)
        if rows.sum() < needed:
            raise ValueError(
                f"`data` has {rows.sum()} rows observed in {listing(table.columns[channels])} "
                f"and needs at least {needed}, {remedy} Use the default prior"
                + (', or `noise="diagonal"`.' if full_noise else ".")
            )
        design, data = _centred(covariates.values[rows]), _centred(table.values[rows][:, channels])
        tied = dependent_columns(design) if k > 1 else np.arange(0)
        if len(tied):
            raise ValueError(
                f"`covariates` are collinear in columns {listing(covariates.columns[tied])}, "
                f"counting the intercept, {remedy} Drop one of them, or use the default prior."
            )
        basis = np.linalg.qr(design)[0]
        residual = data - basis @ (basis.T @ data)
        tied = np.flatnonzero((residual**2).sum(axis=0) <= 1e-24 * (data**2).sum(axis=0))
        if full_noise and not len(tied):
            tied = dependent_columns(residual)
        if len(tied):
            raise ValueError(
                f"`data` column {listing(table.columns[channels][tied])} is an exact function of "
                f"the covariates or of other columns, {remedy} Drop it, or use the default prior."
            )
