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
_LEAST_DRAWS = 8
_RHAT_APART, _RHAT_SETTLED, _ERRORS_APART = 1.1, 1.05, 20.0
"""Chains are in different modes if they disagree by this R-hat, though each has settled by that
one, and their means are so many of their own standard errors apart."""
_BATCHES = 5


class Diagnosis(NamedTuple):
    """The largest R-hat and smallest bulk effective sample size, and where each occurs."""

    chains: int
    draws: int
    rhat: float = np.inf
    rhat_at: str = "every variable"
    ess: float = 0.0
    ess_at: str = "every variable"
    modes_at: str | None = None  # what differs between the modes that chains sit in
    visits_ess: float = np.inf  # of which mode a draw is in, among those that a search has found

    @property
    def fault(self) -> str | None:
        """What keeps the chains from having converged, if anything does."""
        if not self.rhat <= RHAT_LIMIT:
            return f"R-hat is {self.rhat:.3f} for {self.rhat_at}"
        if not self.ess >= _ESS_PER_CHAIN * self.chains:
            return f"{self.ess_at} has {self.ess:.0f} effective draws"
        return None

    @property
    def _visits_shortfall(self) -> float:
        return _ESS_PER_CHAIN * self.chains / self.visits_ess

    def time_may_help(self, times: int) -> bool:
        """Whether a run so many times as long, with as many draws, could mend a fault."""
        can_mix = self.modes_at is None and self._visits_shortfall <= times
        return self.fault is not None and can_mix and self.draws > _ESS_PER_CHAIN

    @property
    def figures(self) -> dict[str, Any]:
        """The attributes of a result."""
        return (
            {} if self.draws < _LEAST_DRAWS else {"max_rhat": self.rhat, "min_ess_bulk": self.ess}
        )

    def warn(self, longer: str) -> None:
        """Warn of any fault, with `longer` as the way to a longer run."""
        disagree = f"The chains disagree: {self.fault}, and should be below {RHAT_LIMIT}."
        simpler = "smaller model, as with fewer latents, or a more informative prior."
        if self.draws < _LEAST_DRAWS:
            message = f"{self.draws} draws are too few to check convergence. Raise `draws`."
        elif self._visits_shortfall > 1.0 and self.draws > _ESS_PER_CHAIN:
            message = (
                f"The chains have not converged: {self.fault}. They cross between the posterior's "
                f"modes so seldom that the modes' shares are worth only {self.visits_ess:.0f} "
                f"independent draws, and would need a run {np.ceil(self._visits_shortfall):.0f} "
                "times as long or more. `lz.mode_summary` lists them. Components that compete for "
                "a place are the usual cause, so try a latent more or fewer."
            )
        elif self.modes_at is not None:
            message = (
                f"{disagree} They sit in different modes: each has settled, at its own "
                f"{self.modes_at}. A longer run would not help, so this one was stopped, and the "
                f"shares of the modes mean nothing. Look at each chain by itself. Try a {simpler}"
            )
        elif not self.rhat <= RHAT_LIMIT:
            message = (
                f"{disagree} {longer}. If that does not help, the posterior has several modes: "
                f"try a {simpler}"
            )
        else:
            message = (
                f"The draws of {self.ess_at} are worth only {self.ess:.0f} independent ones, too "
                f"few for reliable intervals. {longer}."
            )
        if self.fault is not None:
            warn(message, ConvergenceWarning)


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


def _in_different_modes(draws: Array) -> np.ndarray:
    """Whether, in each column of (chain, draw, column) draws, settled chains lie far apart."""
    chains, count, size = draws.shape
    batches = draws[:, count % _BATCHES :].reshape(chains, _BATCHES, -1, size).mean(axis=2)
    error = np.sqrt(batches.var(axis=1, ddof=1).mean(axis=0) / _BATCHES)
    apart = batches.mean(axis=1).std(axis=0, ddof=1) > _ERRORS_APART * error
    # Modes may differ in width too, so each chain's halves are compared with each other alone.
    halves = draws[:, count % 2 :].reshape(chains, 2, -1, size)
    drift = np.diff(halves.mean(axis=2), axis=1)[:, 0] ** 2 / 2
    settled = drift <= (_RHAT_SETTLED**2 - 1.0) * halves.var(axis=2).mean(axis=1)
    return apart & settled.all(axis=0)


def diagnose(posterior: xr.Dataset, visits: Array | None = None) -> Diagnosis:
    """Screen every entry of every variable, and run ArviZ's diagnostics on the suspects.

    `visits` are (chain, draw, mode) indicators of the mode that each draw is in.
    """
    chains, count = posterior.sizes["chain"], posterior.sizes["draw"]
    if count < _LEAST_DRAWS:
        return Diagnosis(chains, count)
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
        return Diagnosis(chains, count)
    draws = np.stack(columns, axis=-1)
    ess = az.ess(draws, chain_axis=0, draw_axis=1)
    if chains == 1:  # compare its halves
        draws = draws[0, : count // 2 * 2].reshape(2, -1, len(columns))
    rhat = az.rhat(draws, chain_axis=0, draw_axis=1)
    high, low, modes_at = int(np.argmax(rhat)), int(np.argmin(ess)), None
    if chains > 1 and count > _ESS_PER_CHAIN and rhat[high] > _RHAT_APART:
        apart = np.flatnonzero((rhat > _RHAT_APART) & _in_different_modes(draws))
        modes_at = places[apart[np.argmax(rhat[apart])]] if len(apart) else None
    worst = float(rhat[high]), places[high], float(ess[low]), places[low]
    if visits is None:
        return Diagnosis(chains, count, *worst, modes_at)
    visits_ess = az.ess(visits, method="mean", chain_axis=0, draw_axis=1).min()
    return Diagnosis(chains, count, *worst, modes_at, float(visits_ess))


def check_divergences(
    diverging: Array, tolerated: float, target_accept: float | None, checkpointed: bool
) -> bool:
    """Warn of divergent trajectories; return whether their share of the draws is `tolerated`."""
    count = int(diverging.sum())
    few = count <= tolerated * diverging.size
    if count:
        higher = 0.95 if target_accept is None else max(0.95, 1 - (1 - target_accept) / 5)
        meaning = "which is too seldom to matter much" if few else "so they may be biased"
        warn(
            f"A trajectory diverged in {count} of {diverging.size} draws, {meaning}. For shorter "
            f"steps, pass `target_accept={higher:.10g}`{' with a new `checkpoint`' * checkpointed}."
            + " Or give hierarchical effects a non-centred form."
            * (not tolerated),
            UserWarning if few else ConvergenceWarning,
        )
    return few
