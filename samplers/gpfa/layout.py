"""Which scans each observed value is predicted from, when its region's noise is whitened.

Most values have the ``p`` before them, so they share one filter for each region, and most scans add
the same matrix to the latents' precision. The rest are exceptions, entered one by one. After a gap
or at the start of a run, a filter reaches back to the last ``p`` values in a row.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

type Indices = NDArray[np.int64]

_CHUNK = 16  # scans whose exceptions share a matrix product
_MOST_VALUES = 100  # a prediction forgets older ones, even if there is no unbroken stretch


class Exceptions(NamedTuple):
    """Values that are entered (sign 1), or taken out of the usual scans again (sign -1)."""

    scan: Indices
    region: Indices
    sign: Indices
    filter: Indices


class Patterns(NamedTuple):
    """Filters with equally many taps."""

    filter: Indices
    region: Indices
    lags: Indices  # (filter, tap), from zero upwards


class Layout:
    """Runs of one length with the same gaps, which share a posterior covariance.

    `rows` are their (run, scan) positions in the stacked data. In the first `cut` scans the kernels
    are cut short. The first ``q`` filters are the regions' usual ones.
    """

    def __init__(
        self, seen: NDArray[np.bool_], runs: Indices, rows: Indices, p: int, cut: int
    ) -> None:
        self.seen, self.runs, self.rows = seen, runs, rows
        padded = np.pad(seen, [(p, 0), (0, 0)])
        unbroken = sliding_window_view(padded, p + 1, axis=0)[..., :p].all(axis=2)
        regular = seen & unbroken & (np.arange(len(seen)) >= p + cut)[:, None]
        self.present = regular.any(axis=0)
        self.usual = 2 * regular.sum(axis=1) > self.present.sum()
        self.covered = np.outer(self.usual, self.present)

        filters = {(i, tuple(range(p + 1))): i for i in range(seen.shape[1])}
        found = [(t, i, -1, i) for t, i in np.argwhere(self.covered & ~regular)]
        anchor = np.maximum.accumulate(unbroken * np.arange(len(seen))[:, None], axis=0)
        for t, i in np.argwhere(seen & ~(self.covered & regular)):
            lags = np.flatnonzero(seen[max(anchor[t, i] - p, 0) : t + 1, i][::-1])[:_MOST_VALUES]
            found.append((t, i, 1, filters.setdefault((i, tuple(lags.tolist())), len(filters))))
        table = np.array(sorted(found), dtype=np.int64).reshape(-1, 4)
        chunks = np.split(table, np.flatnonzero(np.diff(table[:, 0] // _CHUNK)) + 1)
        self.exceptions = [Exceptions(*chunk.T) for chunk in chunks if len(chunk)]

        by_size: dict[int, list[tuple[int, int, tuple[int, ...]]]] = {}
        for (region, taps), index in filters.items():
            by_size.setdefault(len(taps), []).append((index, region, taps))
        self.patterns = [
            Patterns(*map(np.array, zip(*group, strict=True))) for group in by_size.values()
        ]
        self.n_filters = len(filters)
        self.longest = max(int(pattern.lags.max()) for pattern in self.patterns)
