"""The three worked examples of Rowe, *Multivariate Bayesian Statistics* (2003), with its priors."""

from dataclasses import dataclass, field
from importlib.resources import files

import numpy as np
import pandas as pd

from latentzoo.models.linear.assessment import prior_from_data
from latentzoo.models.linear.prior import LinearPrior


@dataclass(frozen=True, eq=False)
class Example:
    """A data set, with what the book knew beforehand.

    Attributes
    ----------
    description : str
        What was measured, and by whom.
    data, covariates, source_mean : pandas.DataFrame
        Arguments for the builder; the last two are None where the example has none.
    prior : LinearPrior
        The book's prior, for ``noise="full"``.
    prior_data, prior_covariates : pandas.DataFrame
        The earlier data that the prior was assessed from, if any.
    """

    description: str
    data: pd.DataFrame = field(repr=False)
    prior: LinearPrior = field(repr=False)
    covariates: pd.DataFrame | None = field(default=None, repr=False)
    source_mean: pd.DataFrame | None = field(default=None, repr=False)
    prior_data: pd.DataFrame | None = field(default=None, repr=False)
    prior_covariates: pd.DataFrame | None = field(default=None, repr=False)


def read_printed(name: str) -> pd.DataFrame:
    """Return one of the book's tables."""
    with (files("latentzoo.datasets") / "rowe" / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, index_col=0).astype(float)


def rabbits() -> Example:
    """Load an insulin assay for `regression`: blood sugar of 36 rabbits at six times.

    Returns
    -------
    Example
        The covariates are the preparation (-1 standard, 1 test), the dose (-1 for 0.75 units,
        1 for 1.5) and their product. The prior comes from the day before.

    Examples
    --------
    >>> import latentzoo as lz
    >>> list(lz.datasets.rabbits().covariates)
    ['preparation', 'dose', 'interaction']
    """
    today, earlier = read_printed("rabbits_data"), read_printed("rabbits_prior_data")
    hours, design = today.columns[:6], ["preparation", "dose", "interaction"]
    return Example(
        "Blood sugar (mg/100 ml) of rabbits in the hours after insulin. Volund (1980), Biometrics "
        "36:225-236, as printed by Rowe (2003).",
        data=today[hours],
        covariates=today[design],
        prior=prior_from_data(earlier[hours], earlier[design]),
        prior_data=earlier[hours],
        prior_covariates=earlier[design],
    )


def applicants() -> Example:
    """Load ratings for `factor_analysis`: 48 job applicants on 15 scales from 0 to 10.

    Returns
    -------
    Example
        The prior is for four factors. The book works with each column divided by its standard
        deviation; this is the same prior in rating units.

    Examples
    --------
    >>> import latentzoo as lz
    >>> lz.datasets.applicants().data.shape
    (48, 15)
    """
    ratings = read_printed("applicants_data")
    mean = read_printed("applicants_coef_prior").to_numpy(copy=True)
    sd = ratings.std().to_numpy()
    mean[:, 1:] *= sd[:, None]
    return Example(
        "Ratings of job applicants. Kendall (1980), Multivariate Analysis, as printed by Rowe "
        "(2003).",
        data=ratings,
        prior=LinearPrior(
            coef_mean=mean,
            coef_cov=0.1,
            noise_scale=0.2 * sd**2,
            noise_df=17.0,
            noise="full",
            channels=tuple(ratings.columns),
        ),
    )


def plankton() -> Example:
    """Load a sea-floor core for `source_separation`: nine species at 55 depths.

    Returns
    -------
    Example
        `data` are the even depths and `prior_data` the odd ones, whose first five principal
        components are `source_mean`. As in the book, the prior's noise scale is taken from the
        residuals of `data` itself, so it is somewhat overconfident.

    Examples
    --------
    >>> import latentzoo as lz
    >>> lz.datasets.plankton().source_mean.shape
    (55, 5)
    """
    core, earlier = read_printed("plankton_data"), read_printed("plankton_prior_data")
    earlier.index = core.index
    centred = (earlier - earlier.mean()).to_numpy()
    axes = np.linalg.svd(centred, full_matrices=False)[2][:5]
    axes *= np.sign(axes[np.arange(5), np.abs(axes).argmax(axis=1)])[:, None]
    scores = pd.DataFrame(centred @ axes.T, core.index, [f"source{i}" for i in range(1, 6)])
    residual = (core - earlier.mean()).to_numpy() - scores.to_numpy() @ axes
    return Example(
        "Plankton species content down a Caribbean sea-floor core. Imbrie and Kipp (1971), in The "
        "Late Cenozoic Glacial Ages, as printed by Rowe (2003).",
        data=core,
        source_mean=scores,
        prior=prior_from_data(earlier, latents=scores, noise_scale=residual.T @ residual),
        prior_data=earlier,
    )
