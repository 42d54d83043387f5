"""Size limits: refuse what cannot fit in memory, and thin what need not be kept whole."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from latentzoo.samplers.base import Sampler

_CGROUPS = Path("/sys/fs/cgroup")
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # by controller: v2 and v1


@cache
def _group_limit(listing: Path = Path("/proc/self/cgroup"), root: Path = _CGROUPS) -> float:
    """Return the memory that a container or a cluster's scheduler allows this process."""
    limits = [math.inf]
    for line in listing.read_text().splitlines() if listing.exists() else ():
        _, controller, group = line.split(":", 2)
        for folder in (Path(group), *Path(group).parents):
            with suppress(KeyError, OSError, ValueError):  # "max" is no limit
                file = root / controller / folder.relative_to("/") / _LIMIT_FILES[controller]
                limits.append(int(file.read_text()))
    return min(limits)


def free_memory() -> float:
    """Return the bytes that this process can still have, under every limit that applies to it."""
    process = psutil.Process()
    used = process.memory_info()
    free = [psutil.virtual_memory().available, _group_limit() - used.rss]
    if psutil.LINUX:
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free.append(limit - size)
    return max(min(free), 0.0)


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.2g} MB"


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse at once what cannot fit in the memory that is free."""
    available = free_memory()
    if needed > available:
        raise MemoryError(
            f"{what} would need {_amount(needed)} and {_amount(available)} is free. {remedy}"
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
        2 * sum(totals.values()),  # aligning makes a copy, and so does extending
        f"{chains} chains of {draws} draws",
        f"`{largest}` alone takes {_amount(totals[largest])}. {remedy}.",
    )
    return math.ceil(draws / kept)
