"""The modes that the search found, and whether the chains were in them."""

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.models.common.checks import listing
from latentzoo.models.common.specification import ModeReport
from latentzoo.models.common.storage import MODES
from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.layout import Layout
from latentzoo.samplers.poisson.records import Indices

_RIVAL = 6.0  # nats below the best: a share of 5%, if the estimate is three too low
_VISITED = 0.01  # a share of the draws
_NAMED = 3  # neurons
_LEAST_SHARE = 0.2  # of the difference between two modes, for a block to be named


def _overlaps(layout: Layout, one: Array, others: Array) -> Array:
    """Return ``tr(C C' M M')`` of each block, which no turn of the latents alters."""
    squares = (one.mT @ others) ** 2
    return np.stack([squares[..., b, b].sum(axis=(-2, -1)) for b in layout.blocks], axis=-1)


def describe_modes(
    layout: Layout, findings: State, weights: Array, names: tuple[list[str], np.ndarray]
) -> xr.Dataset:
    """Compare the modes' loadings with the best one's.

    `weights` say how much each neuron's loadings matter, and `names` are the blocks' and neurons'.
    """
    modes, (blocks, neurons) = np.sqrt(weights)[:, None] * findings["loading"], names
    own = _overlaps(layout, modes, modes)
    by_block = own + own[0] - 2.0 * _overlaps(layout, modes[0], modes)
    spread = findings["log_spread_variance"]
    moved = weights * np.abs(np.exp(spread) - np.exp(spread[0]))
    differs = [""]
    for block_distance, by_neuron in zip(by_block[1:], moved[1:], strict=True):
        order = np.argsort(-block_distance)
        named = [
            blocks[b] for b in order if block_distance[b] >= _LEAST_SHARE * block_distance.max()
        ]
        most = listing(neurons[np.argsort(-by_neuron)[:_NAMED]])
        differs.append(f"{', '.join(named)}; most in neurons {most}")
    columns = {name: findings[name] for name in ("log_evidence", "n_starts")}
    variables = {k: ("mode", a) for k, a in (columns | {"differs": np.array(differs)}).items()}
    return xr.Dataset(variables, {"mode": np.arange(len(modes))})


def nearest_modes(layout: Layout, findings: State, weights: Array, drawn: Array) -> Indices:
    """Return the mode to which each of some (draw, N, D) loadings is nearest."""
    modes = findings["loading"]
    weighted = weights[:, None] * modes
    closeness = np.array([_overlaps(layout, mode, drawn) for mode in weighted])
    return (2.0 * closeness - _overlaps(layout, weighted, modes)[:, None]).sum(axis=-1).argmax(0)


def review_visits(modes: xr.Dataset, nearest: Indices | None) -> ModeReport:
    """Add the shares of some (chain, draw) visits to the modes, and say what they leave out."""
    if nearest is None:
        return ModeReport(modes, _unvisited_rivals(modes))
    shares = np.bincount(nearest.ravel(), minlength=modes.sizes["mode"]) / nearest.size
    modes = modes.assign(share_of_draws=("mode", shares))
    modes = modes[["log_evidence", "n_starts", "share_of_draws", "differs"]]
    # A far lower mode is nearest only to the tail of a better one, with no barrier between them.
    is_credible = modes["log_evidence"].to_numpy() > -2.0 * _RIVAL
    visited = np.flatnonzero(is_credible & (shares >= _VISITED))
    visits = 1.0 * (nearest[..., None] == visited) if len(visited) > 1 else None
    return ModeReport(modes, _unvisited_rivals(modes), visits)


def _unvisited_rivals(modes: xr.Dataset) -> str | None:
    """Describe the modes that may have much of the mass and that the chains were not in."""
    if not modes["n_starts"].any():
        return (
            "The search for the posterior's modes failed, so the fit began at a rough guess and "
            "may have missed a better mode. See if another `random_seed` or fewer latents agree."
        )
    if "share_of_draws" not in modes:
        return None
    is_missed = (modes["log_evidence"] > -_RIVAL) & (modes["share_of_draws"] < _VISITED)
    if not (missed := np.flatnonzero(is_missed)).size:
        return None
    first = modes.isel(mode=missed[0])
    gap, differs = -float(first["log_evidence"]), str(first["differs"].item()) or "nothing"
    return (
        "The chains do not move between the posterior's modes, and the draws leave out "
        f"{len(missed)} that may hold much of its mass. The first is an estimated {gap:.1f} nats "
        f"below the best, and differs from it in {differs}. `lz.mode_summary` lists them. "
        "Components that compete for a place are the usual cause, so see if a conclusion holds "
        "with another latent or two."
    )


def mode_summary(idata: xr.DataTree) -> pd.DataFrame:
    """List the modes that the search found before a Poisson LDS was fitted, best first.

    The search climbs from several starts, and from variations on the best of them in which
    components are replaced, or swapped between a cluster's own latents and the shared ones. It may
    miss a mode.

    Parameters
    ----------
    idata : DataTree
        A result of `fit` on a `poisson_lds` with known clusters.

    Returns
    -------
    DataFrame
        A row for each mode. ``log_evidence`` is the log of its posterior mass over the best one's,
        by Laplace's approximation, which can be out by a few nats. ``n_starts`` counts the climbs
        that ended there. ``share_of_draws``, for a sampler, is the share that is nearest to it.
        ``differs`` names the latents and the neurons in which it is least like the best.

    Examples
    --------
    >>> import latentzoo as lz
    >>> spikes = lz.datasets.simulate_spikes(n_bins=200, random_seed=0)
    >>> model = lz.poisson_lds(spikes.counts, 2, spikes.clusters)
    >>> float(lz.mode_summary(lz.fit(model, "em", progressbar=False))["log_evidence"][0])
    0.0
    """
    if not isinstance(idata, xr.DataTree) or MODES not in idata.children:
        raise ValueError(
            "`idata` has no record of a search for modes. `lz.fit` makes one for a `poisson_lds` "
            'with known clusters, unless it is given `start` or `method="icm"`.'
        )
    return idata[MODES].to_dataset().to_dataframe()
