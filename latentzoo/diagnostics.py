"""Say, in words a user can act on, when a result should not be trusted."""

from typing import Any, NamedTuple

import arviz as az
import numpy as np
import xarray as xr

from latentzoo.models.common.checks import ConvergenceWarning, warn
from latentzoo.samplers.kernels.dense import Array

RHAT_LIMIT = 1.01
_ESS_PER_CHAIN = 100
_SUSPECTS = 6


class Worst(NamedTuple):
    """The largest R-hat and smallest bulk effective sample size, and where each occurs."""

    rhat: float
    rhat_at: str
    ess: float
    ess_at: str


def _suspects(draws: Array) -> np.ndarray:
    """Pick the columns of (chain, draw, column) draws that look worst by cheap measures.

    ArviZ's rank-based diagnostics on every entry would take longer than the sampling.
    """
    chains, count, size = draws.shape
    variance = draws.var(axis=(0, 1))
    moving = variance > 1e-24 * draws.mean(axis=(0, 1)) ** 2
    scores = []
    for pieces in (2, min(20, count // 2)):
        batches = draws[:, : count - count % pieces].reshape(chains * pieces, -1, size)
        scores.append(batches.mean(axis=1).var(axis=0))
        if pieces == 2:
            scores.append(batches.std(axis=1).var(axis=0))
    ranked = [np.argsort(-score[moving] / variance[moving])[:_SUSPECTS] for score in scores]
    return np.flatnonzero(moving)[np.unique(ranked)]


def worst_diagnostics(posterior: xr.Dataset) -> Worst:
    """Screen every entry of every variable, and run ArviZ's diagnostics on the suspects."""
    columns, places = [], []
    for name, variable in posterior.items():
        if not variable.size:
            continue
        values = variable.to_numpy().reshape(*variable.shape[:2], -1)
        for column in _suspects(values):
            index = np.unravel_index(column, variable.shape[2:])
            labels = [
                variable[d].to_numpy()[i] for d, i in zip(variable.dims[2:], index, strict=True)
            ]
            columns.append(values[:, :, column])
            places.append(f"{name}[{', '.join(map(str, labels))}]" if labels else str(name))
    if not columns:
        return Worst(np.inf, "every variable", 0.0, "every variable")
    draws = np.stack(columns, axis=-1)
    ess = az.ess(draws, chain_axis=0, draw_axis=1)
    if len(draws) == 1:  # compare the halves of a single chain
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1, len(columns))
    rhat = az.rhat(draws, chain_axis=0, draw_axis=1)
    high, low = int(np.argmax(rhat)), int(np.argmin(ess))
    return Worst(float(rhat[high]), places[high], float(ess[low]), places[low])


def check_chains(posterior: xr.Dataset, longer: str) -> dict[str, float]:
    """Warn of poor mixing, with `longer` as the remedy; return figures for the attributes."""
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if draws < 8:
        warn(f"{draws} draws are too few to check convergence. Raise `draws`.", ConvergenceWarning)
        return {"converged": 0}
    worst = worst_diagnostics(posterior)
    message = None
    if not worst.rhat <= RHAT_LIMIT:
        message = (
            f"The chains disagree: R-hat is {worst.rhat:.3f} for {worst.rhat_at}, and should be "
            f"below {RHAT_LIMIT}. {longer}. If that does not help, the posterior has several "
            "modes: try a smaller model, as with fewer latents, or a more informative prior."
        )
    elif not worst.ess >= _ESS_PER_CHAIN * chains:
        message = (
            f"The draws of {worst.ess_at} are worth only {worst.ess:.0f} independent ones, too "
            f"few for reliable intervals. {longer}."
        )
    if message:
        warn(message, ConvergenceWarning)
    return {"max_rhat": worst.rhat, "min_ess_bulk": worst.ess, "converged": int(message is None)}


def check_divergences(idata: xr.DataTree, target_accept: float, checkpointed: bool = False) -> None:
    """Warn if NUTS, aiming at this acceptance rate, diverged; mark the result as not converged."""
    stats: Any = idata["sample_stats"] if "sample_stats" in idata.children else {}
    if "diverging" in stats and (divergences := int(stats["diverging"].sum())):
        idata.attrs["converged"] = 0
        higher = max(0.95, 1 - (1 - target_accept) / 5)
        warn(
            f"NUTS diverged {divergences} times, so its draws may be biased. Pass "
            f"`target_accept={higher:.10g}`{' with a new `checkpoint`' * checkpointed}, or give "
            "hierarchical effects a non-centred form.",
            ConvergenceWarning,
        )
