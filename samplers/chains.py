"""Run chains side by side in threads, in batches short enough to interrupt."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from latentzoo.samplers.base import LATENTS, Chain, Sampler, State
from latentzoo.samplers.threads import single_threaded_blas

_BATCH_SECONDS = 0.1


@dataclass(frozen=True)
class Trace:
    """Draws as (chain, draw, ...) arrays; the latents hold every `latent_stride`-th draw."""

    draws: State
    statistics: State
    interrupted: bool


class _Recorder:
    """Advance one chain and write its draws into its row of the shared arrays."""

    def __init__(self, chain: Chain, out: State, tune: int, draws: int, stride: int) -> None:
        self.chain, self.out, self.draws, self.stride = chain, out, draws, stride
        self.position, self.batch = -tune, 1

    def advance(self) -> int:
        first, tuning = self.position, self.position < 0
        last = min(first + self.batch, 0 if tuning else self.draws)
        index = np.arange(first, last)
        began = time.perf_counter()
        made = self.chain.advance((index >= 0) & (index % self.stride == 0), tuning)
        each = max(time.perf_counter() - began, 1e-6) / len(index)
        if not tuning:
            for name, array in self.out.items():
                offset = -(-first // self.stride) if name == LATENTS else first
                array[offset : offset + len(made[name])] = made[name]
        self.position = last
        self.batch = int(np.clip(_BATCH_SECONDS / each, 1, 8 * self.batch))
        return len(index)


def run_chains(
    sampler: Sampler,
    chains: Sequence[Chain],
    *,
    tune: int,
    draws: int,
    latent_stride: int,
    cores: int,
    report: Callable[[int], None],
) -> Trace:
    """Run every chain to its end, or as far as all have come when Ctrl-C is pressed.

    Chains take turns, so an interrupt finds them about equally far along. `report` receives the
    number of draws in each finished batch.
    """

    def length(name: str, count: int) -> int:
        return -(-count // latent_stride) if name == LATENTS else count

    shapes = sampler.shapes | dict.fromkeys(sampler.statistics, ())
    out = {
        name: np.empty((len(chains), length(name, draws), *shape)) for name, shape in shapes.items()
    }
    recorders = [
        _Recorder(chain, {name: out[name][i] for name in out}, tune, draws, latent_stride)
        for i, chain in enumerate(chains)
    ]
    interrupted = False
    with single_threaded_blas(), ThreadPoolExecutor(min(cores, len(chains))) as pool:
        running: dict[Future[int], _Recorder] = {}
        try:
            running = {pool.submit(recorder.advance): recorder for recorder in recorders}
            while running:
                for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
                    recorder = running.pop(future)
                    report(future.result())
                    if recorder.position < draws:
                        running[pool.submit(recorder.advance)] = recorder
        except KeyboardInterrupt:
            interrupted = True
        finally:
            pool.shutdown(cancel_futures=True)
    done = min(recorder.position for recorder in recorders)
    if done <= 0:
        raise KeyboardInterrupt("Interrupted during warm-up, before there were draws to return.")
    out = {name: array[:, : length(name, done)] for name, array in out.items()}
    statistics = {name: out.pop(name) for name in sampler.statistics}
    return Trace(out, statistics, interrupted)
