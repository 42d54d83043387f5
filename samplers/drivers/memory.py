"""Size limits: refuse what cannot fit in memory, and thin what need not be kept whole."""

import math
from collections.abc import Sequence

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


def latent_stride(
    sampler: Sampler, chains: int, draws: int, budget: float, optimisers: Sequence[str] = ()
) -> int:
    """Return how far apart the kept draws of bulky variables must be; refuse a hopeless request.

    The refusal suggests the `optimisers`, which are the model's methods for a point estimate.
    """
    sizes = {name: 8 * chains * math.prod(shape) for name, shape in sampler.shapes.items()}
    each = sum(sizes.get(name, 0) for name in sampler.bulky)
    kept = draws if each * draws <= budget else max(1, int(budget // each))
    totals = {
        name: size * (kept if name in sampler.bulky else draws) for name, size in sizes.items()
    }
    largest = max(totals, key=totals.__getitem__)
    thinnable = largest in sampler.bulky and budget < math.inf
    remedy = (
        "Lower `draws`, `chains` or `latent_budget`" if thinnable else "Lower `draws` or `chains`"
    )
    if optimisers:
        method = "em" if "em" in optimisers else optimisers[0]
        remedy += f', or find a point estimate with `method="{method}"`'
    require_memory(
        2 * sum(totals.values()),  # aligning makes a copy
        f"{chains} chains of {draws} draws",
        f"`{largest}` alone takes {totals[largest] / 1e9:.1f} GB. {remedy}.",
    )
    return math.ceil(draws / kept)
