"""Run chains side by side in threads, in batches short enough to interrupt."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from latentzoo.samplers.base import Chain, Sampler, State
from latentzoo.samplers.drivers.thinning import WarmUp, choose_thin
from latentzoo.samplers.drivers.threads import single_threaded_blas

_BATCH_SECONDS = 0.1


@dataclass(frozen=True)
class Trace:
    """Draws as (chain, draw, ...) arrays; bulky ones hold every `latent_stride`-th draw."""

    draws: State
    statistics: State
    thin: int
    interrupted: bool


class _Recorder:
    """Advance one chain and write its draws into its row of the shared arrays."""

    def __init__(self, chain: Chain, warm_up: WarmUp, out: State, stride: int) -> None:
        self.chain, self.warm_up, self.out, self.stride = chain, warm_up, out, stride
        self.position, self.sweeps = -warm_up.tune, 1

    def advance(self, end: int, thin: int) -> int:
        first, tuning = self.position, self.position < 0
        index = np.arange(first, min(first + max(self.sweeps // thin, 1), end))
        began = time.perf_counter()
        made = self.chain.advance((index >= 0) & (index % self.stride == 0), thin, tuning)
        each = max(time.perf_counter() - began, 1e-6) / (len(index) * thin)
        if tuning:
            self.warm_up.record(made)
        else:
            bulky = self.warm_up.sampler.bulky
            for name, array in self.out.items():
                offset = -(-first // self.stride) if name in bulky else first
                array[offset : offset + len(made[name])] = made[name]
        self.position += len(index)
        self.sweeps = int(np.clip(_BATCH_SECONDS / each, 1, 8 * self.sweeps))
        return len(index)


def _run_until(
    pool: ThreadPoolExecutor,
    recorders: Sequence[_Recorder],
    end: int,
    thin: int,
    report: Callable[[int], None],
) -> None:
    """Let the chains take turns, so that an interrupt finds them about equally far along."""
    running = {pool.submit(r.advance, end, thin): r for r in recorders if r.position < end}
    while running:
        for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
            recorder = running.pop(future)
            report(future.result())
            if recorder.position < end:
                running[pool.submit(recorder.advance, end, thin)] = recorder


def run_chains(
    sampler: Sampler,
    chains: Sequence[Chain],
    *,
    tune: int,
    draws: int,
    thin: int | None,
    latent_stride: int,
    cores: int,
    report: Callable[[int], None],
) -> Trace:
    """Run every chain to its end, or as far as all have come when Ctrl-C is pressed.

    Without `thin`, warm-up decides it. `report` receives the size of each finished batch.
    """

    def length(name: str, count: int) -> int:
        return -(-count // latent_stride) if name in sampler.bulky else count

    shapes = sampler.shapes | dict.fromkeys(sampler.statistics, ())
    out = {
        name: np.empty(
            (len(chains), length(name, draws), *shape), int if name in sampler.discrete else float
        )
        for name, shape in shapes.items()
    }
    recorders = [
        _Recorder(chain, WarmUp(sampler, tune), {name: out[name][i] for name in out}, latent_stride)
        for i, chain in enumerate(chains)
    ]
    interrupted, sweeps = False, thin or sampler.default_thin
    with single_threaded_blas(), ThreadPoolExecutor(min(cores, len(chains))) as pool:
        try:
            for end in (-(tune // 2), 0):
                _run_until(pool, recorders, end, sweeps, report)
                sweeps = thin or choose_thin(sampler, [r.warm_up for r in recorders], sweeps)
            _run_until(pool, recorders, draws, sweeps, report)
        except KeyboardInterrupt:
            interrupted = True
        finally:
            pool.shutdown(cancel_futures=True)
    done = min(recorder.position for recorder in recorders)
    if done <= 0:
        raise KeyboardInterrupt("Interrupted during warm-up, before there were draws to return.")
    out = {name: array[:, : length(name, done)] for name, array in out.items()}
    statistics = {name: out.pop(name) for name in sampler.statistics}
    return Trace(out, statistics, sweeps, interrupted)
