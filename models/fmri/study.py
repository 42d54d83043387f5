"""The model of fMRI activation, from a BIDS study."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import pymc as pm

from latentzoo.models.common.checks import positive_number, recording
from latentzoo.models.fmri.builder import fmri_activation
from latentzoo.models.io.images.bids import Run, brain_mask, chosen_confounds, find_runs
from latentzoo.models.io.images.grid import imaging, load_image
from latentzoo.models.io.images.timing import sidecar_tr


def _image(run: Run, smoothing_fwhm: float | None) -> Any:
    image = load_image(run.bold, "bold")
    if smoothing_fwhm is not None:
        width = positive_number(smoothing_fwhm, "smoothing_fwhm")
        smooth = imaging("nilearn.image").smooth_img(image, width)
        image = type(image)(smooth.dataobj, image.affine, image.header)
    image.extra["sidecar"] = run.sidecar
    return image


def fmri_from_bids(
    root: str | PathLike[str],
    subject: str | int,
    task: str,
    *,
    session: Any = None,
    run: Any = None,
    space: str | None = None,
    entities: Mapping[str, Any] | None = None,
    derivatives: str | PathLike[str] | None = None,
    confounds: str | Mapping[str, Any] | None = "motion",
    smoothing_fwhm: float | None = None,
    **options: Any,
) -> pm.Model:
    """Build `fmri_activation` for one subject of a BIDS study that fMRIPrep has processed.

    The TR and the slice-timing reference come from the sidecars, inherited ones too, and the mask
    holds the voxels that are in every run's brain mask.

    Parameters
    ----------
    root : path
        The study's folder, which holds the events.
    subject, task : str
        Their labels, such as ``"01"`` and ``"faces"``.
    session, run : label or list of labels, optional
        By default all.
    space : str, optional
        Needed if the runs were saved in several.
    entities : dict, optional
        Further parts of the files' names to match, such as ``{"res": 2}``.
    derivatives : path, optional
        fMRIPrep's folder, which may be relative to `root`. By default ``derivatives/fmriprep``, or
        else ``derivatives``.
    confounds : {"motion", "simple", "scrubbing", "compcor"}, dict or None
        "motion" is the six realignment parameters; the other names are the strategies of nilearn's
        `load_confounds_strategy`. A dict holds arguments of `load_confounds`. The scans that the
        strategy censors, and those before the steady state, are left out.
    smoothing_fwhm : float, optional
        The width of a Gaussian with which to smooth the scans, in millimetres.
    **options
        Any other arguments of `fmri_activation`. A `tr`, `mask` or `events` replaces the study's.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import latentzoo as lz
    >>> model = lz.fmri_from_bids("study", "01", "faces", confounds="scrubbing")  # doctest: +SKIP
    """
    for name, label in {"subject": subject, "task": task}.items():
        if not isinstance(label, str) and not hasattr(label, "__index__"):
            raise TypeError(f"`{name}` is {label!r}. Pass one label; a model is of one {name}.")
    wanted = [("sub", subject, "subject"), ("task", task, "task"), ("ses", session, "session")]
    wanted += [("run", run, "run"), ("space", space, "space")]
    wanted += [(name, label, f"entities[{name!r}]") for name, label in (entities or {}).items()]
    with recording():
        runs = find_runs(root, derivatives, wanted)
        if options.get("mask") is None:
            options["mask"] = brain_mask(runs)
        if options.get("tr") is None and len(stated := {sidecar_tr(r.sidecar) for r in runs}) == 1:
            options["tr"] = stated.pop()  # BIDS gives the sidecar the last word
        options.setdefault("events", [each.events for each in runs])
        return fmri_activation(
            (_image(each, smoothing_fwhm) for each in runs),
            confounds=chosen_confounds(runs, confounds),
            **options,
        )
