"""Events, checked and laid out for every run."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.io.images.events import for_each_run, read_events
from latentzoo.samplers.fmri.response import lagged_stimulus
from latentzoo.samplers.kernels.dense import Array


@dataclass(frozen=True, eq=False)
class Paradigm:
    """What happened when."""

    conditions: np.ndarray
    events: Array  # rows of (run, condition, onset, duration, amplitude)
    tr: float
    lengths: tuple[int, ...]
    slice_time: float  # the moment that a scan stands for, as a fraction of the TR
    gain: Array | None = None  # each run's unit of intensity over the first's, if they differ

    @property
    def scan_gain(self) -> Array:
        """The gain of each scan."""
        by_run = np.ones(len(self.lengths)) if self.gain is None else self.gain
        return np.repeat(by_run, self.lengths)

    def _runs(self) -> list[tuple[Array, Array]]:
        return [
            (self.tr * (np.arange(n) + self.slice_time), self.events[self.events[:, 0] == run, 1:])
            for run, n in enumerate(self.lengths)
        ]

    def lagged(self, lags: Array) -> Array:
        """Return the (scan, condition, lag) stimulus."""
        count = len(self.conditions)
        runs = [lagged_stimulus(times, lags, own, count) for times, own in self._runs()]
        return np.vstack(runs) * self.scan_gain[:, None, None]

    def boxcar(self) -> Array:
        """Return the share of each scan's interval for which each condition was on."""
        parts = []
        for n, (_, own) in zip(self.lengths, self._runs(), strict=True):
            condition, onset, duration, amplitude = own.T
            edges = self.tr * np.arange(n + 1.0)[:, None]
            elapsed = np.clip(edges - onset, 0.0, np.where(duration > 0, duration, 1.0))
            which = condition[:, None] == np.arange(len(self.conditions))
            parts.append(np.diff(elapsed * amplitude, axis=0) @ which / self.tr)
        return np.vstack(parts) * self.scan_gain[:, None]


def read_paradigm(events: Any, lengths: tuple[int, ...], tr: float, slice_time: float) -> Paradigm:
    """Check each run's events. Conditions are in alphabetical order."""
    sources = for_each_run(events, len(lengths), "events")
    tables = [read_events(*source, n * tr) for source, n in zip(sources, lengths, strict=True)]
    table = pd.concat([each.assign(run=run) for run, each in enumerate(tables)])
    if table.empty:
        raise ValueError("`events` has no events. Check how it was read or filtered.")
    conditions, index = np.unique(table["condition"].to_numpy(dtype=str), return_inverse=True)
    if len(set(np.char.lower(conditions))) < len(conditions):
        warn(f"`events` has conditions that differ only in case: {listing(conditions, 20)}.")
    durations = table["duration"]
    if (durations == 0).any() and (brief := durations[(durations > 0) & (durations < 1)]).size:
        warn(
            "`events` has durations of 0, which weigh as much as an event of 1 s, beside some of "
            f"{brief.min():g} s, which weigh less. To compare their effects, give every event its "
            "real duration."
        )
    columns = ["run", "condition", "onset", "duration", "modulation"]
    rows = table.assign(condition=index)[columns].to_numpy(dtype=float)
    return Paradigm(conditions, rows, tr, lengths, slice_time)
