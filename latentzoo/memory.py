"""Keep traces within memory."""

import math
from collections.abc import Mapping

import psutil

from latentzoo.samplers.base import LATENTS


def latent_stride(
    shapes: Mapping[str, tuple[int, ...]], chains: int, draws: int, budget: float
) -> int:
    """Return how far apart the kept draws of the latents must be; refuse a hopeless request."""
    sizes = {name: 8 * chains * math.prod(shape) for name, shape in shapes.items()}
    each = sizes.pop(LATENTS, 0)
    kept = draws if each * draws <= budget else max(1, int(budget // each))
    needed, available = draws * sum(sizes.values()) + kept * each, psutil.virtual_memory().available
    if 2 * needed > available:  # aligning makes a copy
        largest = max(sizes, key=sizes.__getitem__)
        raise MemoryError(
            f"{chains} chains of {draws} draws need {2 * needed / 1e9:.1f} GB and "
            f"{available / 1e9:.1f} GB is free; `{largest}` alone takes "
            f"{draws * sizes[largest] / 1e9:.1f} GB. Lower `draws`, `chains` or `latent_budget`, "
            'or use `method="em"`.'
        )
    return math.ceil(draws / kept)
