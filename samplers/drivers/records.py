"""The draws of a run, and each chain's part in making them."""

import time
from typing import Any

import numpy as np

from latentzoo.samplers.base import DIVERGING, Chain, Sampler, State
from latentzoo.samplers.drivers.thinning import WarmUp


class Store:
    """(chain, draw, ...) arrays. Bulky variables have a row for every `stride`-th draw."""

    def __init__(self, sampler: Sampler, chains: int, draws: int, stride: int) -> None:
        self.sampler, self.chains, self.draws, self.stride = sampler, chains, draws, stride
        kinds = dict.fromkeys(sampler.discrete, int) | {DIVERGING: bool}
        shapes = sampler.shapes | dict.fromkeys((*sampler.statistics, DIVERGING), ())
        self.arrays = {
            name: np.zeros((chains, self.rows(name, draws), *shape), kinds.get(name, float))
            for name, shape in shapes.items()
        }

    def rows(self, name: str, count: int) -> int:
        """Return how many rows of a variable so many draws fill."""
        return -(-count // self.stride) if name in self.sampler.bulky else count

    def write(self, chain: int, first: int, made: State) -> None:
        """Put some draws of one chain in their place."""
        for name in self.arrays.keys() & made.keys():
            offset = self.rows(name, first)
            self.arrays[name][chain, offset : offset + len(made[name])] = made[name]

    def first(self, count: int, chain: int | slice = slice(None)) -> State:
        """Return so many draws from the beginning."""
        return {name: a[chain, : self.rows(name, count)] for name, a in self.arrays.items()}

    def halved(self) -> "Store":
        """Return a store with every second draw, and room for as many more."""
        new = Store(self.sampler, self.chains, self.draws, self.stride)
        for name, array in self.arrays.items():
            new.arrays[name][:, : -(-array.shape[1] // 2)] = array[:, ::2]
        new.arrays[DIVERGING][:, : self.draws // 2] |= self.arrays[DIVERGING][:, 1::2]
        return new

    def continued(self, halved: "Store", count: int) -> State:
        """Return the first `count` draws of `halved`, made up with those that it dropped."""
        restored = min(self.draws - count, self.draws // 2) // self.stride * self.stride
        if self.draws - (count + restored) > count - self.draws // 2:
            return self.first(self.draws)  # keeping bulky variables in line would cost more draws
        for name, array in self.arrays.items():
            later = halved.arrays[name][:, self.rows(name, restored) : self.rows(name, count)]
            offset = self.rows(name, 2 * restored)
            array[:, offset : offset + later.shape[1]] = later
        return self.first(count + restored)


class Recorder:
    """Advances one chain by batches that are short enough to interrupt."""

    def __init__(self, index: int, chain: Chain, start: State, warm_up: WarmUp) -> None:
        self.index, self.chain, self.start, self.warm_up = index, chain, start, warm_up
        self.warming, self.drawn = warm_up.tune, 0  # draws of the warm-up to come; draws kept
        self._sweeps = 1  # in a batch

    def advance(self, store: Store, most: int, thin: int) -> int:
        """Make up to so many draws, and return their number."""
        tuning, count = self.warming > 0, min(max(self._sweeps // thin, 1), most)
        keep = (np.arange(self.drawn, self.drawn + count) % store.stride == 0) & (not tuning)
        began = time.perf_counter()
        made = self.chain.advance(keep, thin, tuning)
        each = max(time.perf_counter() - began, 1e-6) / (count * thin)
        self._sweeps = int(np.clip(self.chain.batch_seconds / each, 1, 8 * self._sweeps))
        if tuning:
            self.warm_up.record(made)
            self.warming -= count
            return count
        if faulty := [name for name in store.sampler.shapes if not np.isfinite(made[name]).all()]:
            raise FloatingPointError(
                f"Draws of {faulty} are not finite. Rescale the data, or use a more informative "
                "prior."
            )
        store.write(self.index, self.drawn, made)
        self.drawn += count
        return count

    def snapshot(self, store: Store) -> dict[str, Any]:
        """Return the chain's part of a checkpoint."""
        batches = self.warm_up.batches
        return {
            "start": self.start,
            "draws": store.first(self.drawn, self.index),
            "drawn": self.drawn,
            "warming": self.warming,
            "monitored": [np.concatenate(batches)] if batches else [],
            "chain": self.chain.snapshot(),
        }
