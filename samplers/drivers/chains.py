"""Run chains side by side in threads: from their start or a checkpoint, and then for longer."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from latentzoo.samplers.base import Sampler, State
from latentzoo.samplers.drivers.archive import AFRESH
from latentzoo.samplers.drivers.checkpoint import Checkpoint
from latentzoo.samplers.drivers.interrupts import pressed
from latentzoo.samplers.drivers.records import Recorder, Store
from latentzoo.samplers.drivers.thinning import WarmUp, choose_thin

_DRAWING = 2  # the stage after the two halves of the warm-up


class Settings(NamedTuple):
    """How to run. Without `thin`, warm-up decides it."""

    chains: int
    tune: int
    draws: int
    thin: int | None
    stride: int
    target_accept: float | None


class Run:
    """The chains go through three stages together: each half of the warm-up, then the draws."""

    def __init__(self, sampler: Sampler, settings: Settings) -> None:
        self.sampler, self.settings = sampler, settings
        self.checkpoint: Checkpoint | None = None
        self.thin, self.stage, self.doublings = settings.thin or sampler.default_thin, 0, 0
        self.store = Store(sampler, settings.chains, settings.draws, settings.stride)
        self._before_doubling: Store | None = None
        self.recorders: list[Recorder] = []
        self.findings: State = {}
        updates = [[update.name, *update.variables] for update in sampler.updates]
        self.sweep = {"revision": sampler.revision, "updates": updates}

    def begin(self, starts: Sequence[State] | None, seed: Any) -> None:
        """Make the chains, each from its own generator."""
        sampler, settings, self.recorders = self.sampler, self.settings, []
        for index, rng in enumerate(np.random.default_rng(seed).spawn(settings.chains)):
            start = starts[index] if starts else sampler.start(rng)
            chain = sampler.chain(start, rng, settings.tune)
            if settings.target_accept is not None:
                chain.aim_at(settings.target_accept)
            self.recorders.append(Recorder(index, chain, start, WarmUp(sampler, settings.tune)))
        self.findings = self.findings or sampler.findings()

    def resume(self, saved: dict[str, Any], seed: int) -> bool:
        """Go on from a checkpoint; return whether the chains must warm up again for that."""
        chains, settings = saved["chains"], self.settings
        self.findings = saved.get("findings", {})
        drawn = [chain["drawn"] for chain in chains]
        if max(drawn) > settings.draws:
            raise ValueError(
                f"`checkpoint` already has {max(drawn)} draws, and `draws` is {settings.draws}. "
                f"Raise it. {AFRESH}"
            )
        sparser = -(-settings.stride // saved["stride"])  # more draws must fit in the same budget
        self.store = Store(self.sampler, len(chains), settings.draws, sparser * saved["stride"])
        for index, chain in enumerate(chains):
            bulky = {k: a[::sparser] for k, a in chain["draws"].items() if k in self.sampler.bulky}
            self.store.write(index, 0, chain["draws"] | bulky)
        if restored := self._restore(saved, seed):
            self.stage = saved["stage"]
        else:
            self.begin([self._last_state(each, saved["stride"]) for each in chains], [seed, *drawn])
        if restored or max(drawn):
            self.thin, self.doublings = saved["thin"], saved["doublings"]
        for recorder, count in zip(self.recorders, drawn, strict=True):
            recorder.drawn = count
        return not restored

    def _restore(self, saved: dict[str, Any], seed: int) -> bool:
        """Take up the chains' own state and tuning, if those still mean what they meant."""
        if saved["sweep"].items() <= self.sweep.items():
            self.begin([chain["start"] for chain in saved["chains"]], seed)
            with suppress(LookupError, TypeError, ValueError):
                for recorder, own in zip(self.recorders, saved["chains"], strict=True):
                    recorder.chain.restore(own["chain"])
                    recorder.warming, recorder.warm_up.batches = own["warming"], own["monitored"]
                return True
        return False

    def _last_state(self, saved: dict[str, Any], stride: int) -> State:
        """Return a saved chain's last draw that has every variable."""
        if not saved["drawn"]:
            return saved["start"]
        row, bulky = (saved["drawn"] - 1) // stride, self.sampler.bulky
        return {
            k: saved["draws"][k][row if k in bulky else row * stride] for k in self.sampler.shapes
        }

    @property
    def to_make(self) -> int:
        """The draws that all the chains still need, with their warm-up."""
        left = [(each.warming, self.settings.draws - each.drawn) for each in self.recorders]
        return int(np.sum(left)) if any(draws for _, draws in left) else 0

    def _left(self, recorder: Recorder) -> int:
        """Return the draws that a chain has still to make in this stage."""
        if self.stage == _DRAWING:
            return self.settings.draws - recorder.drawn
        return recorder.warming - (self.settings.tune // 2 if self.stage == 0 else 0)

    def _save(self) -> None:
        """Write the checkpoint; no chain may be running."""
        if self.checkpoint is not None:
            run = {"sweep": self.sweep, "stage": self.stage, "thin": self.thin}
            run |= {"stride": self.store.stride, "doublings": self.doublings}
            run["findings"] = self.findings
            chains = [recorder.snapshot(self.store) for recorder in self.recorders]
            self.checkpoint.write(run | {"chains": chains})

    def _pausing(self) -> bool:
        return pressed() or (self.checkpoint is not None and self.checkpoint.due)

    def _take_turns(self, pool: ThreadPoolExecutor, report: Callable[[int], None]) -> None:
        """Run until the stage ends or a pause is due. Turns keep the chains about equally far."""

        def submit(recorder: Recorder) -> Future[int]:
            return pool.submit(recorder.advance, self.store, self._left(recorder), self.thin)

        running = {submit(each): each for each in self.recorders if self._left(each)}
        while running:
            done = wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done
            for future in [each for each in running if each in done]:  # in turn, as a set is not
                recorder = running.pop(future)
                report(future.result())
                if self._left(recorder) and not self._pausing():
                    running[submit(recorder)] = recorder

    def _end_stage(self) -> None:
        if self.settings.thin is None and not any(each.drawn for each in self.recorders):
            warm_ups = [recorder.warm_up for recorder in self.recorders]
            self.thin = choose_thin(self.sampler, warm_ups, self.thin)
        self.stage += 1

    def advance(self, cores: int, report: Callable[[int], None]) -> BaseException | None:
        """Run to the end, or return what stopped the chains. `report` gets each batch's size."""
        if not self.to_make:
            return None
        pool = ThreadPoolExecutor(min(cores, len(self.recorders)))
        try:
            while self.to_make and not pressed():
                if self._pausing():
                    self._save()
                if any(map(self._left, self.recorders)):
                    self._take_turns(pool, report)
                else:
                    self._end_stage()
            self._save()
        except Warning:
            raise
        except (KeyboardInterrupt, Exception) as error:
            return error  # a chain's state is now unknown, so the last checkpoint has to do
        finally:
            pool.shutdown(wait=not pressed(), cancel_futures=True)
        return KeyboardInterrupt() if self.to_make else None

    def double(self) -> None:
        """Keep every second draw, so that as many sweeps again fill the rest."""
        self._before_doubling, self.store = self.store, self.store.halved()
        self.thin, self.doublings = 2 * self.thin, self.doublings + 1
        for recorder in self.recorders:
            recorder.drawn = -(-recorder.drawn // 2)

    def trace(self) -> State | None:
        """Return the draws that all chains have made, with their statistics."""
        done = min(recorder.drawn for recorder in self.recorders)
        before, self._before_doubling = self._before_doubling, None
        if before is not None and done < self.settings.draws:
            return before.continued(self.store, done)
        return self.store.first(done) if done else None
