"""The modes that the search found, and whether the chains were in them."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from latentzoo.models.common.checks import listing
from latentzoo.models.common.specification import ModeReport
from latentzoo.models.common.storage import MODES
from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.layout import Layout
from latentzoo.samplers.poisson.records import Indices

_RIVAL = 6.0  # nats below the best: a share of 5%, if the estimate is three too low
_CREDIBLE = 2.0  # times that, beyond which a mode is nearest only to the tail of a better one
_VISITED = 0.01  # a share of the draws
_NAMED = 3  # neurons
_LEAST_SHARE = 0.2  # of the difference between two modes, for a block to be named


def _spans(layout: Layout, weights: Array, loading: Array) -> Array:
    """Make each block's weighted loadings orthonormal, so that no change of basis matters."""
    out = np.sqrt(weights)[:, None] * loading
    for block, members in layout.shared_first():
        if len(members) > block.stop - block.start:
            out[..., members, block] = np.linalg.qr(out[..., members, block])[0]
        else:  # whose loadings span everything in every mode
            out[..., block] = 0.0
    return out


def _overlaps(layout: Layout, one: Array, others: Array) -> Array:
    """Return the number of dimensions that two `_spans` have in common, in each block."""
    squares = (one.mT @ others) ** 2
    return np.stack([squares[..., b, b].sum(axis=(-2, -1)) for b in layout.blocks], axis=-1)


def describe_modes(
    layout: Layout, findings: State, weights: Array, names: tuple[list[str], np.ndarray]
) -> xr.Dataset:
    """Compare the modes' loadings with the best one's.

    `weights` say how much each neuron's loadings matter, and `names` are the blocks' and neurons'.
    """
    modes, (blocks, neurons) = _spans(layout, weights, findings["loading"]), names
    overlaps = _overlaps(layout, modes[0], modes)
    by_block = overlaps[0] - overlaps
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
    """Return the credible mode to which each of some (draw, N, D) loadings is nearest."""
    credible = findings["loading"][findings["log_evidence"] > -_CREDIBLE * _RIVAL]
    modes, drawn = _spans(layout, weights, credible), _spans(layout, weights, drawn)
    return np.argmax([_overlaps(layout, mode, drawn).sum(axis=-1) for mode in modes], axis=0)


def review_visits(modes: xr.Dataset, nearest: Indices | None) -> ModeReport:
    """Add the shares of some (chain, draw) visits to the modes, and say what they leave out."""
    if nearest is None:
        return ModeReport(modes, _unvisited_rivals(modes))
    shares = np.bincount(nearest.ravel(), minlength=modes.sizes["mode"]) / nearest.size
    modes = modes.assign(share_of_draws=("mode", shares))
    modes = modes[["log_evidence", "n_starts", "share_of_draws", "differs"]]
    visited = np.flatnonzero(shares >= _VISITED)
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
    gaps = -modes["log_evidence"].to_numpy()
    due = np.minimum(_VISITED, 0.2 * softmax(-gaps))
    if not (missed := np.flatnonzero((gaps < _RIVAL) & (modes["share_of_draws"] < due))).size:
        return None
    first, which = missed[0], "is estimated to be the best"
    if first:
        differs = modes["differs"][first].item()
        which = f"is about {gaps[first]:.1f} nats below the best, and differs from it in {differs}"
    return (
        "The chains do not move between all of the posterior's modes, and the draws leave out "
        f"{len(missed)} that may hold much of its mass. The first {which}. `lz.mode_summary` lists "
        "them. Components that compete for a place are the usual cause, so see if a conclusion "
        "holds with a latent more or fewer."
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
        that ended there. ``share_of_draws``, for a sampler, is the share that is nearest to it,
        among the modes within 12 nats of the best. ``differs`` names the latents and the neurons
        in which it is least like the best.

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
            'with known clusters, unless it is given `start` or `method="icm"`. `pm.sample` '
            "keeps none."
        )
    return idata[MODES].to_dataset().to_dataframe()
