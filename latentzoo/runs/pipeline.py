"""From an engine's draws to the result. Nothing that fails here loses them."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
import xarray as xr

from latentzoo.diagnostics import Diagnosis, check_divergences, diagnose
from latentzoo.extras import add_user_deterministics
from latentzoo.models.common.checks import ConvergenceWarning, ModeWarning, recording, warn
from latentzoo.models.common.specification import ModeReport
from latentzoo.models.common.storage import MODES
from latentzoo.progress import announce
from latentzoo.runs.request import Request
from latentzoo.runs.target import Engine, Groups, Outcome, Target
from latentzoo.samplers.base import DIVERGING, State
from latentzoo.samplers.drivers.interrupts import guarding, pressed
from latentzoo.samplers.drivers.threads import single_threaded_blas


class _Examined(NamedTuple):
    draws: State  # aligned
    aligned: bool
    groups: Groups
    diagnosis: Diagnosis | None  # of chains
    modes: ModeReport | None


@contextmanager
def _dispensable(consequence: str, category: type[Warning] = UserWarning) -> Iterator[None]:
    """Turn a failure, or an insistent Ctrl-C, into a warning."""
    try:
        yield
    except Warning:  # which the user has asked to have raised
        raise
    except (Exception, KeyboardInterrupt) as error:
        warn(f"{consequence} {type(error).__name__}: {error}".removesuffix(": "), category)


@single_threaded_blas()
def _examine(target: Target, outcome: Outcome) -> _Examined:
    draws, aligned = target.align(outcome)
    groups = target.label(draws, outcome)
    modes, diagnosis = target.modes(draws, outcome), None
    if outcome.kind == "chains":
        diagnosis = diagnose(target.identified(groups["posterior"]), modes and modes.visits)
    return _Examined(draws, aligned, groups, diagnosis, modes)


def _reason_to_go_on(outcome: Outcome, diagnosis: Diagnosis | None, request: Request) -> str | None:
    if diagnosis is None or pressed():
        return None
    left = request.most_doublings - outcome.attrs["extended"]
    return diagnosis.fault if left > 0 and diagnosis.time_may_help(2**left) else None


@single_threaded_blas()
def _conclude(target: Target, request: Request, outcome: Outcome, found: _Examined) -> xr.DataTree:
    attrs = {"converged": 1} | outcome.attrs
    sound = target.review(found.draws, outcome, request.method)
    if found.diagnosis is not None:
        advice = outcome.to_run_longer
        if doublings := attrs["extended"]:
            advice = f"The run was made {2**doublings} times as long. Raise `extend`. Or: {advice}"
        found.diagnosis.warn(advice)
        diverging = np.asarray(outcome.groups["sample_stats"].get(DIVERGING, ()))
        tolerated = target.tolerated_divergences * attrs.get("thin", 0)  # NUTS alone has no `thin`
        aim, checkpointed = request.options.get("target_accept"), request.checkpoint is not None
        sound &= check_divergences(diverging, min(tolerated, 0.05), aim, checkpointed)
        sound &= found.diagnosis.fault is None
        attrs |= found.diagnosis.figures | {"latent_stride": outcome.stride}
    attrs["converged"] *= sound
    attrs["aligned"] = int(request.align and found.aligned)
    turned = request.align or found.draws is outcome.draws
    groups = found.groups if turned else target.label(outcome.draws, outcome)
    if found.modes is not None:
        groups = groups | {MODES: found.modes.table}
        if found.modes.missed:
            warn(found.modes.missed, ModeWarning)
    return target.assemble(outcome.groups | groups, attrs)


def _result(target: Target, engine: Engine, request: Request, stack: ExitStack) -> xr.DataTree:
    """Double the run while that may help, and return its reviewed result, or else its raw one."""
    try:
        outcome = engine(target, request, stack)
    except np.linalg.LinAlgError as error:
        raise FloatingPointError(target.if_singular) from error
    if faulty := [
        k for k, a in outcome.draws.items() if outcome.kind != "chains" and not np.isfinite(a).all()
    ]:
        raise FloatingPointError(
            f"{faulty} are not finite. Rescale the data, or narrow the priors."
        )
    with _dispensable("The draws are returned unaligned and unchecked.", ConvergenceWarning):
        found = _examine(target, outcome)
        while outcome.doubled and (reason := _reason_to_go_on(outcome, found.diagnosis, request)):
            del found  # it is as large as the draws
            count = f"{outcome.attrs['extended'] + 1} of at most {request.most_doublings}"
            announce(f"{reason}, so the run is doubled ({count}).", request.progressbar)
            doubled, outcome = outcome.doubled, outcome._replace(doubled=None)
            with _dispensable("The run could not be made longer."):
                outcome = doubled(reason)
            found = _examine(target, outcome)
        return _conclude(target, request, outcome, found)
    attrs = outcome.attrs | {"converged": 0, "aligned": 0, "latent_stride": outcome.stride}
    return target.assemble(outcome.groups | target.label(outcome.draws, outcome), attrs)


def run(target: Target, engine: Engine, request: Request) -> xr.DataTree:
    """Fit a target."""
    with recording() as warnings, guarding(), ExitStack() as stack:
        idata = _result(target, engine, request, stack)
        if target.model is not None:
            with _dispensable("The deterministics are left out."):
                add_user_deterministics(idata, target.model)
        if request.log_likelihood:
            with _dispensable("The log likelihood is left out."):
                target.add_log_likelihood(idata)
        idata.attrs = {"random_seed": str(request.seed)} | idata.attrs | {"method": request.method}
        if pressed():
            idata.attrs["interrupted"] = 1
        if warnings:
            idata.attrs["warnings"] = json.dumps(warnings)
    return idata
