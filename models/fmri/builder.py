"""The builder of fMRI activation."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from latentzoo.models.common.checks import choice, finite_array, positive_number, warn
from latentzoo.models.common.design import with_intercept
from latentzoo.models.common.table import Table
from latentzoo.models.fmri.design import nuisance_table, read_paradigm, require_estimable
from latentzoo.models.fmri.experiment import Experiment
from latentzoo.models.fmri.prior import FmriPrior, resolve_prior, response_bounds
from latentzoo.models.fmri.specification import FmriSpecification
from latentzoo.models.fmri.unconstrained import UnconstrainedSpecification, book_prior
from latentzoo.models.io.images import load_runs, repetition_time, voxel_table
from latentzoo.models.linear.defaults import Defaults
from latentzoo.models.linear.prior import LinearPrior
from latentzoo.models.linear.resolve import resolve_prior as resolve_linear_prior
from latentzoo.models.linear.specification import LinearSpecification
from latentzoo.samplers.fmri.response import lag_grid
from latentzoo.samplers.kernels.dense import Array


def _with_noise(table: Table, design: Array) -> Table:
    """Leave out voxels that the design reproduces, such as a ramp at the edge of the image."""
    basis, centred = np.linalg.qr(design)[0], table.values - table.values.mean(axis=0)
    total = np.einsum("tj,tj->j", centred, centred)
    noisy = total - ((basis.T @ centred) ** 2).sum(axis=0) > 1e-11 * total
    if not noisy.any():
        raise ValueError("`bold` has no noise: the design reproduces every voxel. Add some.")
    if noisy.all():
        return table
    warn(f"`bold` has {(~noisy).sum()} voxels with no noise at all. Maps are zero there.")
    return replace(table, values=table.values[:, noisy], columns=table.columns[noisy])


def _unconstrained(
    table: Table, covariates: Table, experiment: Experiment, noise: str, prior: LinearPrior | None
) -> UnconstrainedSpecification:
    reference = experiment.prior_reference()
    warn(
        '`reference="unconstrained"` marks voxels as active for designs that never happened: the '
        "reference drifts to the strongest pattern in the data, and serial correlation is ignored"
        + (". Its prior also counts the data twice" if prior is None else "")
        + ". Use the default for inference.",
        UserWarning,
    )
    prior = prior or book_prior(table.values, covariates.values, reference, noise)
    if prior.conjugate is False or np.asarray(prior.coef_cov).ndim > 2:
        raise ValueError(
            "`prior` is a generalised prior, which this model lacks. Pass a conjugate one."
        )
    defaults = Defaults(table, with_intercept(covariates.values), reference, noise == "full")
    resolved = resolve_linear_prior(
        replace(prior, conjugate=True), defaults, covariates, True, False
    )
    plain = LinearSpecification(
        table, covariates, reference, experiment.paradigm.conditions, True, resolved
    )
    return UnconstrainedSpecification.extend(plain, experiment)


def fmri_activation(
    bold: Any,
    events: Any,
    tr: float | None = None,
    mask: Any = None,
    confounds: Any = None,
    *,
    noise: str = "diagonal",
    reference: str = "learned",
    hrf: str | None = "canonical",
    drift: str | None = "cosine",
    high_pass: float = 1 / 128,
    slice_time: float = 0.0,
    prior: FmriPrior | LinearPrior | None = None,
) -> pm.Model:
    """Build a model of task activation that learns the timing and shape of the response.

    It is a source separation whose channels are voxels and whose sources are the conditions'
    reference functions. The scans should be realigned already, and smoothed if you wish.

    Parameters
    ----------
    bold : image, path, 4-D array, or a list of them
        One run or several on the same grid. A scan that is entirely NaN is left out of the fit.
    events : DataFrame, path, or a list with one for each run
        BIDS events: ``onset`` and ``duration`` in seconds from the first scan, and optionally
        ``trial_type`` and ``modulation``. A run may lack a condition.
    tr : float, optional
        Seconds between scans; by default from the header.
    mask : image, path or 3-D array, optional
        By default every voxel but dim background. Flat and NaN voxels are always left out.
    confounds : table, path, or a list with one for each run, optional
        A row for each scan; the first may have gaps, as fMRIPrep's does.
    noise : {"diagonal", "full"}
        Full noise is correlated between voxels, and needs far fewer voxels than scans.
    reference : {"learned", "unconstrained"}
        "learned" convolves the events with one response for the whole brain, and models serial
        correlation. "unconstrained" is the form of Rowe (2003), which frees every value of the
        reference; it gives many false positives.
    hrf : "canonical" or None
        What the classical t map and the unconstrained reference's prior mean convolve the events
        with: SPM's response, or nothing.
    drift : {"cosine", "linear", None}
        Each run's slow trends.
    high_pass : float
        The highest frequency of the cosines, in Hz.
    slice_time : float
        The moment that a scan stands for, as a fraction of the TR: 0.5 after fMRIPrep's slice
        timing correction.
    prior : FmriPrior or LinearPrior, optional
        The second is for the unconstrained reference, whose default is the book's.

    Returns
    -------
    pymc.Model
        With ``loading`` (channel, latent), each voxel's effect for each condition; ``latents``
        (obs, latent), the reference functions; ``coef``; and ``noise_var`` or ``noise_cov``. A
        learned reference adds ``response_peak``, ``response_width`` and ``response_undershoot``.

    See Also
    --------
    activation_map : Maps from the result.

    Examples
    --------
    >>> import latentzoo as lz
    >>> scans = lz.datasets.simulate_activation(random_seed=0)
    >>> model = lz.fmri_activation(scans.bold, scans.events, scans.tr)
    >>> idata = lz.fit(model, "icm", progressbar=False)
    >>> lz.activation_map(idata, "source1").shape
    (4, 4, 1)
    """
    full = choice(noise, "noise", ["diagonal", "full"]) == "full"
    learned = choice(reference, "reference", ["learned", "unconstrained"]) == "learned"
    convolved = hrf is not None and bool(choice(hrf, "hrf", ["canonical"]))
    drift = None if drift is None else choice(drift, "drift", ["cosine", "linear"])
    if prior is not None and not isinstance(prior, kind := FmriPrior if learned else LinearPrior):
        raise TypeError(f"`prior` is {prior!r}. With this `reference`, pass a `{kind.__name__}`.")
    if np.ndim(slice_time) or not 0 <= finite_array(slice_time, "slice_time") <= 1:
        raise ValueError(f"`slice_time` is {slice_time!r}. Pass a fraction of the TR, 0 to 1.")
    runs = load_runs(bold)
    lengths = tuple(run.shape[3] for run in runs)
    paradigm = read_paradigm(events, lengths, repetition_time(runs, tr), float(slice_time))
    table, geometry, blank = voxel_table(runs, mask)
    frame: pd.DataFrame = nuisance_table(
        paradigm, confounds, blank, drift, positive_number(high_pass, "high_pass")
    )
    experiment = Experiment(geometry, paradigm, convolved)
    design, expected = with_intercept(frame.to_numpy(dtype=float)), experiment.prior_reference()
    require_estimable(expected, design, paradigm.conditions)
    table = _with_noise(table, np.hstack([design, expected]))
    covariates = replace(table, values=design[:, 1:], columns=np.array(frame.columns, dtype=str))
    p, spare = len(table.columns), len(design) - design.shape[1] - expected.shape[1]
    if full and 2 * p > spare:
        raise ValueError(
            f'`noise="full"` needs twice as many spare scans as voxels, but there are {spare} for '
            f'{p} voxels. Pass a smaller `mask`, or use `noise="diagonal"`.'
        )
    if not learned:
        assert not isinstance(prior, FmriPrior)
        return _unconstrained(table, covariates, experiment, noise, prior).build()
    stated = prior if isinstance(prior, FmriPrior) else FmriPrior()
    lags = lag_grid(response_bounds(stated))
    resolved, serial = resolve_prior(
        stated, table.values, design, paradigm.lagged(lags), lags, lengths, full
    )
    return FmriSpecification(table, covariates, experiment, serial, resolved).build()
