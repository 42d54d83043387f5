"""What the vague prior needs of the data."""

import numpy as np

from latentzoo.models.common.checks import dependent_columns, listing
from latentzoo.models.common.screening import centred
from latentzoo.models.common.table import Table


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
        design, data = centred(covariates.values[rows]), centred(table.values[rows][:, channels])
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
