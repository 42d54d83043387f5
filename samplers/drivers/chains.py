"""Run chains side by side in threads, in batches short enough to interrupt."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np

from latentzoo.samplers.base import Chain, Sampler, State
from latentzoo.samplers.drivers.checkpoint import Checkpoint
from latentzoo.samplers.drivers.thinning import WarmUp, choose_thin
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.drivers.workers import WorkerLost


@dataclass(frozen=True)
class Trace:
    """Draws as (chain, draw, ...) arrays; bulky ones hold every `latent_stride`-th draw."""

    draws: State
    statistics: State
    thin: int
    stopped: BaseException | None  # what ended the run early


class _Recorder:
    """Advance one chain and write its draws into its row of the shared arrays."""

    def __init__(self, chain: Chain, warm_up: WarmUp, out: State, stride: int) -> None:
        self.chain, self.warm_up, self.out, self.stride = chain, warm_up, out, stride
        self.position, self.sweeps = -warm_up.tune, 1

    def rows(self, name: str, count: int) -> int:
        """Return how many rows of a variable so many draws fill."""
        count = max(count, 0)
        return -(-count // self.stride) if name in self.warm_up.sampler.bulky else count

    def advance(self, end: int, thin: int) -> int:
        first, tuning = self.position, self.position < 0
        index = np.arange(first, min(first + max(self.sweeps // thin, 1), end))
        began = time.perf_counter()
        made = self.chain.advance((index >= 0) & (index % self.stride == 0), thin, tuning)
        each = max(time.perf_counter() - began, 1e-6) / (len(index) * thin)
        if tuning:
            self.warm_up.record(made)
        else:
            for name, array in self.out.items():
                offset = self.rows(name, first)
                array[offset : offset + len(made[name])] = made[name]
        self.position += len(index)
        self.sweeps = int(np.clip(self.chain.batch_seconds / each, 1, 8 * self.sweeps))
        return len(index)

    def snapshot(self) -> dict[str, Any]:
        batches = self.warm_up.batches
        return {
            "position": self.position,
            "chain": self.chain.snapshot(),
            "monitored": [np.concatenate(batches)] if batches else [],
            "draws": {name: a[: self.rows(name, self.position)] for name, a in self.out.items()},
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.position, self.warm_up.batches = saved["position"], saved["monitored"]
        self.chain.restore(saved["chain"])
        for name, array in saved["draws"].items():
            self.out[name][: len(array)] = array


class _Run:
    """The chains go through three stages together: each half of the warm-up, then the draws."""

    def __init__(
        self,
        recorders: Sequence[_Recorder],
        thin: int,
        checkpoint: Checkpoint | None,
        report: Callable[[int], None],
    ) -> None:
        self.recorders, self.thin, self.stage = recorders, thin, 0
        self.checkpoint, self.report = checkpoint, report
        self.running: dict[Future[int], _Recorder] = {}
        if checkpoint is not None and (saved := checkpoint.progress):
            self.thin, self.stage = saved["thin"], saved["stage"]
            for recorder, own in zip(recorders, saved["chains"], strict=True):
                recorder.restore(own)
                report(recorder.position + recorder.warm_up.tune)
            checkpoint.progress = None

    def save(self) -> None:
        """Write the checkpoint; no chain may be running."""
        if self.checkpoint is not None:
            chains = [recorder.snapshot() for recorder in self.recorders]
            self.checkpoint.write({"thin": self.thin, "stage": self.stage, "chains": chains})

    def until(self, pool: ThreadPoolExecutor, end: int) -> None:
        """Let the chains take turns, so that an interrupt finds them about equally far along."""
        running = self.running
        while waiting := [r for r in self.recorders if r.position < end]:
            if self.checkpoint is not None and self.checkpoint.due:
                self.save()
            running.update({pool.submit(r.advance, end, self.thin): r for r in waiting})
            while running:
                for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
                    recorder = running.pop(future)
                    self.report(future.result())
                    pausing = self.checkpoint is not None and self.checkpoint.due
                    if recorder.position < end and not pausing:
                        running[pool.submit(recorder.advance, end, self.thin)] = recorder

    def failure(self) -> BaseException | None:
        """Return what went wrong in a batch that was still running, once all have ended."""
        errors = (future.exception() for future in self.running if not future.cancelled())
        return next((error for error in errors if error is not None), None)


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
    checkpoint: Checkpoint | None = None,
) -> Trace:
    """Run every chain to its end, or as far as all have come at Ctrl-C or the loss of a worker.

    Without `thin`, warm-up decides it. `report` receives the size of each finished batch.
    """
    out = {
        name: np.empty(
            (len(chains), -(-draws // latent_stride) if name in sampler.bulky else draws, *shape),
            int if name in sampler.discrete else float,
        )
        for name, shape in (sampler.shapes | dict.fromkeys(sampler.statistics, ())).items()
    }
    recorders = [
        _Recorder(chain, WarmUp(sampler, tune), {name: out[name][i] for name in out}, latent_stride)
        for i, chain in enumerate(chains)
    ]
    stopped: BaseException | None = None
    with single_threaded_blas(), ThreadPoolExecutor(min(cores, len(chains))) as pool:
        run = _Run(recorders, thin or sampler.default_thin, checkpoint, report)
        try:
            for end in (-(tune // 2), 0)[run.stage :]:
                run.until(pool, end)
                warm_ups = [recorder.warm_up for recorder in recorders]
                run.thin, run.stage = (
                    thin or choose_thin(sampler, warm_ups, run.thin),
                    run.stage + 1,
                )
            run.until(pool, draws)
        except (KeyboardInterrupt, WorkerLost) as error:
            stopped = error
        finally:
            pool.shutdown(cancel_futures=True)
        # A lost chain's state is unknown, so then the last checkpoint has to do.
        if not isinstance(stopped, WorkerLost) and run.failure() is None:
            run.save()
    done = min(recorder.position for recorder in recorders)
    if done <= 0:
        if isinstance(stopped, WorkerLost):
            raise stopped
        raise KeyboardInterrupt("Interrupted during warm-up, before there were draws to return.")
    out = {name: array[:, : recorders[0].rows(name, done)] for name, array in out.items()}
    statistics = {name: out.pop(name) for name in sampler.statistics}
    return Trace(out, statistics, run.thin, stopped)
