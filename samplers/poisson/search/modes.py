"""Climb from several starts, and from variations on the best, until nothing better turns up."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import State
from latentzoo.samplers.drivers.threads import side_by_side
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.poisson.joint.coordinates import parts_of
from latentzoo.samplers.poisson.joint.move import on_its_axes
from latentzoo.samplers.poisson.paths import laplace_paths
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters
from latentzoo.samplers.poisson.search.climbing import REACH, ascended
from latentzoo.samplers.poisson.search.heights import Fit, LogEvidence
from latentzoo.samplers.poisson.search.proposals import proposals
from latentzoo.samplers.poisson.start import first_guess
from latentzoo.samplers.poisson.summaries import invariants

_STARTS = (2, 4)  # for one block, and for several
_MOST_ROUNDS = 5
_RUNGS, _FINE = (30.0, 8.0, 2.0), 0.3  # nats that a last stage may gain
_LARGE, _QUICK_CLIMBS = 4e6, 32  # counts times latents, and the climbs that `em` affords up to that
_LISTED = 1000.0  # nats below the best, beyond which a climb has merely failed
_SAME = 0.1  # the `distance` within which two fits are one mode
_OVERDISPERSION = 1.5


class Effort(NamedTuple):
    """How far a search goes."""

    patience: int  # rounds of proposals that may bring nothing better
    climbs: int
    finest: float  # nats that a last stage may gain
    depth: float  # nats below the best, within which a rival is climbed to its top and weighed


THOROUGH = Effort(patience=3, climbs=1000, finest=_FINE, depth=15.0)
"""For samplers. It is cheap beside chains that have missed a rival."""


def quick(problem: Problem) -> Effort:
    """Return the effort for `em`. Gaps between modes grow with the data, and so does a climb."""
    size = max(1.0, problem.data.counts.size * problem.size / _LARGE)
    climbs = max(int(_QUICK_CLIMBS / size), _STARTS[0])
    return Effort(patience=1, climbs=climbs, finest=size * _FINE, depth=5.0)


class Mode(NamedTuple):
    """A fit, how high it is, and how many climbs ended there."""

    fit: Fit
    height: float
    climbs: int = 1


def distance(problem: Problem, one: Fit, other: Fit) -> float:
    """Return the squared distance of two fits' log rates; a draw is about one from its mode."""
    first, second = (problem.log_rates(fit.state, fit.x) for fit in (one, other))
    weights = problem.derivatives(one.state, 0.5 * (first + second))[1]
    return float(np.vdot(weights, (first - second) ** 2) / (one.state.loading.size + 100))


def _merged(problem: Problem, found: Iterable[Mode], distinct: list[Mode]) -> list[Mode]:
    """Return the distinct modes, best first. Those in `distinct` have been compared already."""
    modes, compared = list[Mode](), {id(mode.fit) for mode in distinct}
    for new in sorted(found, key=lambda mode: -mode.height):
        for k, old in enumerate(modes):
            is_news = not {id(old.fit), id(new.fit)} <= compared
            if is_news and distance(problem, old.fit, new.fit) < _SAME:
                is_further = new.fit.gain <= _FINE < old.fit.gain and new.height > old.height - 1.0
                modes[k] = (new if is_further else old)._replace(climbs=old.climbs + new.climbs)
                break
        else:
            modes.append(new)
    return modes


@np.errstate(all="ignore")
def _climbed(evidence: LogEvidence, mode: Mode, tolerance: float, goal: float) -> list[Mode]:
    """Return the mode further up, or nothing if the climb failed."""
    with suppress(np.linalg.LinAlgError, ValueError):
        fit = ascended(evidence, mode.fit, tolerance, goal)
        if np.isfinite(fit.height):
            return [Mode(fit, fit.height, mode.climbs)]
    return []


def _round(
    evidence: LogEvidence, modes: list[Mode], guesses: list[Fit], effort: Effort, cores: int
) -> list[Mode]:
    """Climb from each guess by ever finer steps. Climbs that meet go on as one."""
    new = [Mode(guess, -np.inf) for guess in guesses]
    for tolerance in (*(rung for rung in _RUNGS if rung > 2.0 * effort.finest), effort.finest):
        goal = modes[0].height - effort.depth if modes else -np.inf
        tasks = [(evidence, mode, tolerance, goal) for mode in (*new, *modes)]
        found = side_by_side(_climbed, tasks, cores)
        modes, new = _merged(evidence.problem, chain.from_iterable(found), modes), []
    return modes


@np.errstate(all="ignore")
def _weighed(evidence: LogEvidence, modes: list[Mode], depth: float, cores: int) -> list[Mode]:
    """Add the width of the system to the heights of those that it could put first."""
    near = [mode for mode in modes if mode.height > modes[0].height - depth]
    if len(near) > 1:
        with suppress(np.linalg.LinAlgError):
            widths = list(
                side_by_side(evidence.system_width, [(mode.fit,) for mode in near], cores)
            )
            widths += [widths[0]] * (len(modes) - len(near))
            modes = [m._replace(height=m.height + w) for m, w in zip(modes, widths, strict=True)]
    return sorted(modes, key=lambda mode: -mode.height)


def find_modes(
    problem: Problem, rng: Generator, cores: int, effort: Effort = THOROUGH
) -> list[Mode]:
    """Return the modes that were found, best first. Heights are log evidences up to a constant."""
    evidence, patience, climbs = LogEvidence(problem), effort.patience, effort.climbs
    count = min(_STARTS[len(problem.blocks) > 1], climbs)
    guesses = [Fit(*first_guess(problem, rng if start else None)) for start in range(count)]
    if not (modes := _round(evidence, [], guesses, effort, cores)):
        return [Mode(guesses[0], 0.0, climbs=0)]
    for _ in range(_MOST_ROUNDS):
        best, climbs = modes[0], climbs - len(guesses)
        if not (patience and climbs):
            break
        guesses = list(islice(proposals(problem, best.fit, rng), climbs))
        modes = _round(evidence, modes, guesses, effort, cores) or modes
        is_better = modes[0].height > best.height + REACH * effort.finest
        if not is_better or distance(problem, best.fit, modes[0].fit) < _SAME:
            patience -= 1
    return _weighed(evidence, modes, effort.depth, cores)


def start_near(problem: Problem, mode: Mode, rng: Generator) -> tuple[Parameters, Array]:
    """Draw parameters more widely than the mode's curvature would, and latents given them."""
    evidence, (state, x, *_) = LogEvidence(problem), mode.fit
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        flow = evidence.survey(mode.fit).flow
        step = _OVERDISPERSION * flow.displacement(rng.standard_normal(flow.momenta))
        # A variance's prior has a wall, from which a trajectory would rebound far out.
        log_noise = parts_of(evidence.coordinates.shape, step).log_noise
        log_noise /= max(1.0, float(np.linalg.norm(log_noise)))
        moved = evidence.coordinates.unpack(evidence.coordinates.pack(state) + step)
        moved, near = on_its_axes(problem, moved, x)
        return moved, laplace_paths(rng, problem, moved, near)
    return state, laplace_paths(rng, problem, state, x)


def findings_of(problem: Problem, modes: list[Mode]) -> State:
    """Return arrays with a row for each mode."""
    if not modes:
        return {}
    modes = [mode for mode in modes if mode.height > modes[0].height - _LISTED]
    states = Parameters(*map(np.array, zip(*(mode.fit.state for mode in modes), strict=True)))
    return {
        "log_evidence": np.array([mode.height - modes[0].height for mode in modes]),
        "n_starts": np.array([mode.climbs for mode in modes]),
        "loading": problem.spread(states.loading),
        "log_spread_variance": invariants(problem, problem.named(states))["log_spread_variance"],
    }
