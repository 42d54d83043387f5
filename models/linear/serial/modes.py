"""Tell chains that sit in different modes from chains that are merely slow."""

import numpy as np

from latentzoo.models.common.checks import listing
from latentzoo.samplers.kernels.dense import Array

_APART = 4.0  # standard deviations between two chains' means that no slow mixing explains
_STEADY = 1.0  # the same between the halves of one chain
_LEAST_DRAWS = 100


def separate_modes(loading: Array) -> tuple[list[list[int]], np.ndarray]:
    """Group the chains of aligned (chain, draw, channel, latent) draws by their mode.

    Also return the latents in which the modes differ. Chains that still drift form one group.
    """
    chains, count = loading.shape[:2]
    if count < _LEAST_DRAWS:
        return [list(range(chains))], np.empty(0, dtype=int)
    halves = np.array([half.mean(axis=1) for half in np.array_split(loading, 2, axis=1)])
    mean, spread = halves.mean(axis=0), loading.std(axis=1).max(axis=0) + 1e-300
    drifting = (np.abs(halves[1] - halves[0]) > _STEADY * spread).any(axis=0)
    apart = (np.abs(mean[:, None] - mean) > _APART * spread) & ~drifting
    first_alike = np.argmin(apart.any(axis=(2, 3)), axis=1)
    groups = [np.flatnonzero(first_alike == chain).tolist() for chain in np.unique(first_alike)]
    return groups, np.flatnonzero(apart.any(axis=(0, 1, 2)))


def describe_modes(loading: Array, labels: np.ndarray) -> str | None:
    """Word the warning, if the chains hold several modes."""
    groups, differing = separate_modes(loading)
    if len(groups) < 2:
        return None
    return (
        f"The posterior has at least {len(groups)} modes, held by the chains {groups}, which "
        f"separate the sources {listing(labels[differing], 20)} differently. More draws will not "
        "join them. Compare them with `idata.sel(chain=[...])` and `lz.score`, or change the "
        "number of sources."
    )
