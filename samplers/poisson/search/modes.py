"""Climb from several starts, and from variations on the best, until nothing better turns up."""

from collections.abc import Iterable
from contextlib import suppress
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
from latentzoo.samplers.poisson.search.climbing import ascended
from latentzoo.samplers.poisson.search.heights import Fit, LogEvidence
from latentzoo.samplers.poisson.search.proposals import proposals
from latentzoo.samplers.poisson.start import first_guess
from latentzoo.samplers.poisson.summaries import invariants

_STARTS = (2, 4)  # for one block, and for several
_MOST_ROUNDS = 5
_COARSE, _FINE = 8.0, 0.3  # nats that a last stage may gain
_HOPELESS = 30.0  # nats below the best, after a coarse climb
_WEIGHED = 15.0  # nats below the best, within which the width of the system can matter
_LISTED = 1000.0  # nats below the best, beyond which a climb has merely failed
_SAME = 0.1  # the `distance` within which two fits are one mode
_OVERDISPERSION = 1.5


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


def _merged(problem: Problem, found: Iterable[Mode]) -> list[Mode]:
    """Return the distinct modes, best first."""
    modes: list[Mode] = []
    for new in sorted(found, key=lambda mode: -mode.height):
        for k, old in enumerate(modes):
            if distance(problem, old.fit, new.fit) < _SAME:
                is_further = new.fit.gain <= _FINE < old.fit.gain and new.height > old.height - 1.0
                modes[k] = (new if is_further else old)._replace(climbs=old.climbs + new.climbs)
                break
        else:
            modes.append(new)
    return modes


@np.errstate(all="ignore")
def _climbed(evidence: LogEvidence, mode: Mode, tolerance: float) -> list[Mode]:
    """Return the mode further up, or nothing if the climb failed."""
    with suppress(np.linalg.LinAlgError, ValueError):
        fit = ascended(evidence, mode.fit, tolerance)
        if np.isfinite(fit.height):
            return [Mode(fit, fit.height, mode.climbs)]
    return []


def _round(evidence: LogEvidence, modes: list[Mode], guesses: list[Fit], cores: int) -> list[Mode]:
    """Climb coarsely from each guess, and finely from those that are new and have a hope."""

    def climbed(some: list[Mode], tolerance: float) -> list[Mode]:
        tasks = [(evidence, mode, tolerance) for mode in some]
        return [mode for found in side_by_side(_climbed, tasks, cores) for mode in found]

    coarse = climbed([Mode(guess, -np.inf) for guess in guesses], _COARSE)
    modes = _merged(evidence.problem, modes + coarse)
    is_due = [mode.height > modes[0].height - _HOPELESS for mode in modes]
    fine = climbed([mode for mode, due in zip(modes, is_due, strict=True) if due], _FINE)
    rest = [mode for mode, due in zip(modes, is_due, strict=True) if not due]
    return _merged(evidence.problem, fine + rest)


@np.errstate(all="ignore")
def _weighed(evidence: LogEvidence, modes: list[Mode], cores: int) -> list[Mode]:
    """Add the width of the system to the heights of those that it could put first."""
    near = [mode for mode in modes if mode.height > modes[0].height - _WEIGHED]
    if len(near) > 1:
        with suppress(np.linalg.LinAlgError):
            widths = list(
                side_by_side(evidence.system_width, [(mode.fit,) for mode in near], cores)
            )
            widths += [widths[0]] * (len(modes) - len(near))
            modes = [m._replace(height=m.height + w) for m, w in zip(modes, widths, strict=True)]
    return sorted(modes, key=lambda mode: -mode.height)


def find_modes(problem: Problem, rng: Generator, cores: int, patience: int = 1) -> list[Mode]:
    """Return the modes that were found, best first. Heights are log evidences up to a constant.

    The search ends once `patience` rounds of proposals have brought nothing better.
    """
    evidence, count = LogEvidence(problem), _STARTS[len(problem.blocks) > 1]
    guesses = [Fit(*first_guess(problem, rng if start else None)) for start in range(count)]
    if not (modes := _round(evidence, [], guesses, cores)):
        return [Mode(guesses[0], 0.0, climbs=0)]
    for _ in range(_MOST_ROUNDS):
        best = modes[0]
        modes = _round(evidence, modes, list(proposals(problem, best.fit, rng)), cores) or modes
        if modes[0].height < best.height + 1.0 or distance(problem, best.fit, modes[0].fit) < _SAME:
            patience -= 1
        if not patience:
            break
    return _weighed(evidence, modes, cores)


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
