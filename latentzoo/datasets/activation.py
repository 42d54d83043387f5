"""The simulated fMRI experiment of Rowe (2003), section 12.5."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from latentzoo.datasets.book import read_printed
from latentzoo.models.common.checks import checked_seed
from latentzoo.models.fmri.design import read_paradigm
from latentzoo.samplers.kernels.dense import Array


@dataclass(frozen=True, eq=False)
class SimulatedActivation:
    """Simulated scans of a task, and the truth behind them.

    Attributes
    ----------
    bold : ndarray
        (4, 4, 1, 128): one slice, scan after scan.
    events : pandas.DataFrame
        Eight blocks each of the conditions "source1" and "source2".
    tr : float
        Seconds between scans.
    coef : pandas.DataFrame
        Each voxel's true intercept, trend and mixing coefficients, numbered along the rows.
    active : dict of ndarray
        For each condition, (4, 4, 1): where its coefficient is the large one.
    """

    tr: float
    bold: Array = field(repr=False)
    events: pd.DataFrame = field(repr=False)
    coef: pd.DataFrame = field(repr=False)
    active: dict[str, np.ndarray] = field(repr=False)


def simulate_activation(
    random_seed: int | np.random.Generator | None = None,
) -> SimulatedActivation:
    """Simulate the book's experiment for `fmri_activation`: two tasks, 16 voxels, 128 scans.

    The sources are square waves between -1 and 1, with no hemodynamic delay. The book prints the
    coefficients but not its data; its noise levels are read here as standard deviations, with
    fresh noise at each scan.

    Parameters
    ----------
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    SimulatedActivation

    Examples
    --------
    >>> import latentzoo as lz
    >>> int(lz.datasets.simulate_activation(random_seed=0).active["source1"].sum())
    4
    """
    rng, n, tr = np.random.default_rng(checked_seed(random_seed)), 128, 4.0
    coef = read_printed("fmri_coef_true").drop(columns=["row", "col"])
    blocks = [("source1", 0.0, 22.0), ("source2", 22.0, 10.0)]
    events = pd.DataFrame(
        [
            (64.0 * cycle + onset, duration, name)
            for cycle in range(8)
            for name, onset, duration in blocks
        ],
        columns=["onset", "duration", "trial_type"],
    )
    square_waves = 2.0 * read_paradigm(events, (n,), tr, 0.0).boxcar() - 1.0
    sources = square_waves + rng.normal(0.0, 0.2, (n, 2))
    design = np.column_stack([np.ones(n), np.arange(1, n + 1), sources])
    drifting = coef.to_numpy() + rng.normal(0.0, [0.1, 0.1, 0.25, 0.25], (n, *coef.shape))
    data = np.einsum("tjk,tk->jt", drifting, design) + rng.normal(0.0, 10.0, (len(coef), n))
    active = {name: (coef[name] == 15).to_numpy().reshape(4, 4, 1) for name, _, _ in blocks}
    return SimulatedActivation(tr, data.reshape(4, 4, 1, n), events, coef, active)
