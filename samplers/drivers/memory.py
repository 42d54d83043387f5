"""Size limits: refuse what cannot fit in memory, and thin what need not be kept whole."""

import math

import psutil

from latentzoo.samplers.base import Sampler


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse at once what cannot fit in the memory that is free."""
    available = psutil.virtual_memory().available
    if needed > available:
        raise MemoryError(
            f"{what} would need {needed / 1e9:,.1f} GB and {available / 1e9:.1f} GB is free. "
            f"{remedy}"
        )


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
