"""Keep traces within memory."""

import math

from latentzoo.samplers.base import Sampler
from latentzoo.samplers.memory import require_memory


def latent_stride(sampler: Sampler, chains: int, draws: int, budget: float) -> int:
    """Return how far apart the kept draws of bulky variables must be; refuse a hopeless request."""
    sizes = {name: 8 * chains * math.prod(shape) for name, shape in sampler.shapes.items()}
    each = sum(sizes.get(name, 0) for name in sampler.bulky)
    kept = draws if each * draws <= budget else max(1, int(budget // each))
    totals = {
        name: size * (kept if name in sampler.bulky else draws) for name, size in sizes.items()
    }
    largest = max(totals, key=totals.__getitem__)
    require_memory(
        2 * sum(totals.values()),  # aligning makes a copy
        f"{chains} chains of {draws} draws",
        f"`{largest}` alone takes {totals[largest] / 1e9:.1f} GB. Lower `draws`, `chains` or "
        '`latent_budget`, or find a point estimate with `method="em"` or `"icm"`.',
    )
    return math.ceil(draws / kept)
