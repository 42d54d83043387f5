"""A simulated survey of the ultraviolet sky."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import checked_seed, whole_number
from latentzoo.samplers.kernels.dense import Array


@dataclass(frozen=True, eq=False)
class SimulatedSky:
    """A simulated survey, and the truth behind it.

    Attributes
    ----------
    data : pandas.DataFrame
        ``ultraviolet`` brightness (photon units), ``dust`` emission at 100 microns (MJy/sr), and
        the ``bin`` of sky.
    slope, sigma, intercept_mean, intercept_sd, intercept
        The parameters, as in `varying_intercept`.
    """

    data: pd.DataFrame = field(repr=False)
    slope: float
    sigma: float
    intercept_mean: float
    intercept_sd: float
    intercept: Array = field(repr=False)


def simulate_sky(
    n_bins: int = 360, n_rows: int = 720_000, random_seed: int | np.random.Generator | None = None
) -> SimulatedSky:
    """Simulate far-ultraviolet brightness against dust emission, for `varying_intercept`.

    The default size is that of the survey in Vehtari, Gelman and others (2020). The values are
    invented: bins differ in size, in their dust and in their intercept.

    Parameters
    ----------
    n_bins, n_rows : int
        Every bin gets at least one row.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    SimulatedSky

    Examples
    --------
    >>> import latentzoo as lz
    >>> lz.datasets.simulate_sky(random_seed=0).data.shape
    (720000, 3)
    """
    rng, bins = np.random.default_rng(checked_seed(random_seed)), whole_number(n_bins, "n_bins")
    spare = whole_number(n_rows, "n_rows", bins) - bins
    sizes = 1 + rng.multinomial(spare, rng.dirichlet(np.full(bins, 4.0)))
    group = np.repeat(np.arange(bins), sizes)
    dust = rng.lognormal(rng.normal(0.5, 0.4, bins)[group], 0.5)
    slope, sigma, mean, spread = 220.0, 150.0, 300.0, 90.0
    intercept = rng.normal(mean, spread, bins)
    light = rng.normal(intercept[group] + slope * dust, sigma)
    data = pd.DataFrame({"ultraviolet": light, "dust": dust, "bin": group})
    return SimulatedSky(data, slope, sigma, mean, spread, intercept)
