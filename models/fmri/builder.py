"""The builder of fMRI activation."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from latentzoo.models.common.checks import choice, finite_array, positive_number, recording, warn
from latentzoo.models.common.design import with_intercept
from latentzoo.models.common.specification import extended
from latentzoo.models.common.table import Table
from latentzoo.models.fmri.design import read_paradigm
from latentzoo.models.fmri.experiment import Experiment
from latentzoo.models.fmri.gain import run_gains
from latentzoo.models.fmri.nuisance import Trends, nuisance_table, require_estimable
from latentzoo.models.fmri.prior import FmriPrior, resolve_prior
from latentzoo.models.fmri.specification import FmriSpecification
from latentzoo.models.fmri.unconstrained import UnconstrainedSpecification, book_prior
from latentzoo.models.io.images.confounds import read_confounds
from latentzoo.models.io.images.grid import load_runs
from latentzoo.models.io.images.timing import (
    START_OF_SCAN,
    repetition_time,
    sidecar_of,
    slice_reference,
)
from latentzoo.models.io.images.voxels import voxel_table
from latentzoo.models.linear.defaults import Defaults
from latentzoo.models.linear.prior import LinearPrior
from latentzoo.models.linear.resolve import resolve_prior as resolve_linear_prior
from latentzoo.models.linear.specification import LinearSpecification
from latentzoo.samplers.fmri.frequencies import some_voxels
from latentzoo.samplers.kernels.dense import Array


def _own_response(hrf: Any, tr: float) -> Array | None:
    """Return the samples of a response that the user gave as numbers."""
    if hrf is None or (isinstance(hrf, str) and hrf == "canonical"):
        return None
    remedy = (
        f'Pass "canonical", None, or the response to an instant at 0, {tr:g}, {2 * tr:g}, ... s.'
    )
    if isinstance(hrf, str):
        raise ValueError(f"`hrf` is {hrf!r}. {remedy}")
    samples = finite_array(hrf, "hrf").squeeze()
    if samples.ndim != 1 or not samples.any():
        raise ValueError(f"`hrf` is not one row of numbers, some of them not zero. {remedy}")
    lags = hrf.index if isinstance(hrf, pd.Series) else getattr(hrf, "indexes", {}).get("lag")
    expected = tr * np.arange(len(samples))
    if lags is not None and lags.dtype.kind == "f" and not np.allclose(lags, expected):
        raise ValueError(f"`hrf` has lags that do not run from zero in steps of `tr`. {remedy}")
    if (peak := tr * np.argmax(np.abs(samples))) > 30.0:
        raise ValueError(f"`hrf` peaks at {peak:g} s if it has one value for each scan. {remedy}")
    return samples


def _with_noise(table: Table, design: Array) -> Table:
    """Leave out voxels that the design reproduces, such as a ramp at the edge of the image."""
    basis = np.linalg.qr(design)[0]

    def has_noise(block: Array) -> np.ndarray:
        centred = block - block.mean(axis=0)
        total = np.einsum("tj,tj->j", centred, centred)
        return total - ((basis.T @ centred) ** 2).sum(axis=0) > 1e-11 * total

    blocks = np.array_split(table.values, -(-table.values.size // 4_000_000), axis=1)
    noisy = np.concatenate([has_noise(block) for block in blocks])
    if not noisy.any():
        raise ValueError("`bold` has no noise: the design reproduces every voxel. Add some.")
    if noisy.all():
        return table
    warn(f"`bold` has {(~noisy).sum()} voxels with no noise at all. Maps are zero there.")
    values = table.values.compress(noisy, axis=1)
    values.flags.writeable = table.values.flags.writeable
    return replace(table, values=values, columns=table.columns[noisy])


def _warn_of_the_books_form(prior: Any) -> None:
    warn(
        '`reference="unconstrained"` marks voxels as active for designs that never happened: the '
        "reference drifts to the strongest pattern in the data, and serial correlation is ignored"
        + (". Its prior also counts the data twice" if prior is None else "")
        + ". Use the default for inference.",
        UserWarning,
    )


def _unconstrained(
    table: Table, covariates: Table, experiment: Experiment, noise: str, prior: LinearPrior | None
) -> UnconstrainedSpecification:
    # This form has one noise level for all runs, so the scans themselves are put on one scale.
    table = replace(table, values=table.values / experiment.paradigm.scan_gain[:, None])
    experiment = replace(experiment, paradigm=replace(experiment.paradigm, gain=None))
    reference = experiment.prior_reference()
    prior = prior or book_prior(table.values, covariates.values, reference, noise)
    if prior.conjugate is False or np.asarray(prior.coef_cov).ndim > 2:
        raise ValueError(
            "`prior` is a generalised prior, which this model lacks. Pass a conjugate one."
        )
    defaults = Defaults(table, with_intercept(covariates.values), reference, noise == "full")
    prior = replace(prior, conjugate=True)
    resolved = resolve_linear_prior(prior, defaults, covariates, free_source_cov=True, shared=False)
    conditions = experiment.paradigm.conditions
    plain = LinearSpecification(table, covariates, reference, conditions, True, resolved)
    return extended(UnconstrainedSpecification, plain, experiment=experiment)


def fmri_activation(
    bold: Any,
    events: Any,
    tr: float | None = None,
    mask: Any = None,
    confounds: Any = None,
    *,
    noise: str = "diagonal",
    reference: str = "learned",
    hrf: Any = "canonical",
    drift: str | None = "cosine",
    high_pass: float = 1 / 128,
    slice_time: float | None = START_OF_SCAN,
    sample_mask: Any = None,
    prior: FmriPrior | LinearPrior | None = None,
) -> pm.Model:
    """Build a model of task activation that learns the timing and shape of the response.

    It is a source separation whose channels are voxels and whose sources are the conditions'
    reference functions. The scans should be realigned already, and smoothed if you wish.

    Parameters
    ----------
    bold : image, path, 4-D array, or a list of them
        One run or several on the same grid. Scans that are entirely NaN, and bright ones before
        the steady state, are left out. Effects are in the units of the first run.
    events : DataFrame, path, or a list with one for each run
        BIDS events: ``onset`` and ``duration`` in seconds from the first scan, and optionally
        ``trial_type`` and ``modulation``. A run may lack a condition. FSL's three columns are
        read too, and a dict gives such a file for each condition.
    tr : float, optional
        Seconds between scans; by default from the header and the BIDS sidecars.
    mask : image, path or 3-D array, optional
        By default every voxel but dim background. Flat and NaN voxels are always left out.
    confounds : table, path, or a list with one for each run, optional
        A row for each scan; the first may have gaps, as fMRIPrep's does. Or all that nilearn's
        `load_confounds` returns, whose sample mask then applies.
    noise : {"diagonal", "full"}
        Full noise is correlated between voxels, and needs far fewer voxels than scans.
    reference : {"learned", "unconstrained"}
        "learned" convolves the events with one response for the whole brain, and models serial
        correlation. "unconstrained" is the form of Rowe (2003), which frees every value of the
        reference; it gives many false positives.
    hrf : "canonical", array_like or None
        The expected response: SPM's, or your own, sampled once a scan from the event on. Your own
        is held fixed unless `prior` gives ranges. None leaves the events unconvolved in the
        classical t map and in the unconstrained reference's prior mean.
    drift : {"cosine", "linear", None}
        Each run's slow trends.
    high_pass : float
        The highest frequency of the cosines, in Hz.
    slice_time : float, optional
        The moment that a scan stands for, as a fraction of the TR: 0.5 after fMRIPrep's slice
        timing correction. By default the BIDS sidecar's ``StartTime``, or else 0.
    sample_mask : array_like, or a list with one for each run, optional
        The scans to keep, as positions from zero or as booleans; None keeps a whole run.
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
    fmri_from_bids : The same model from a folder.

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
    drift = None if drift is None else choice(drift, "drift", ["cosine", "linear"])
    if prior is not None and not isinstance(prior, kind := FmriPrior if learned else LinearPrior):
        raise TypeError(f"`prior` is {prior!r}. With this `reference`, pass a `{kind.__name__}`.")
    trends = Trends(drift, positive_number(high_pass, "high_pass"))
    with recording() as warnings:
        runs = load_runs(bold)
        lengths, sidecars = tuple(run.shape[3] for run in runs), [sidecar_of(run) for run in runs]
        tr = repetition_time(runs, sidecars, tr)
        paradigm = read_paradigm(events, lengths, tr, slice_reference(sidecars, tr, slice_time))
        by_run = read_confounds(confounds, sample_mask, lengths)
        table, geometry, blank = voxel_table(runs, mask, by_run)
        del runs  # whole images can be larger than all that follows
        experiment = Experiment(geometry, paradigm, hrf is not None, _own_response(hrf, tr))
        expected = experiment.prior_reference()
        sample = table.values[:, some_voxels(len(table.columns), 500)]
        frame = nuisance_table(
            paradigm, by_run, blank, trends, sample if learned else None, expected
        )
        design = with_intercept(frame.to_numpy(dtype=float))
        require_estimable(expected, design, paradigm.conditions)
        paradigm = replace(paradigm, gain=run_gains(sample, design, lengths))
        table = _with_noise(table, np.hstack([design, expected]))
        if not learned:
            _warn_of_the_books_form(prior)
    experiment = replace(experiment, paradigm=paradigm, warnings=tuple(warnings))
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
    resolved, serial, doubt = resolve_prior(stated, table.values, design, experiment, full)
    return FmriSpecification(table, covariates, experiment, serial, resolved, doubt).build()
