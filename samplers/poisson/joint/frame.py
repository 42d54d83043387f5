"""Hold what no rate depends on, so that one metric fits every draw.

Turning, stretching or shifting the latents bends the posterior into long, curved ridges. Before a
trajectory, noisy readings are drawn of where on those ridges the state is: of ``decoder @ C``, and
of the latents' mean. The state is turned until the first is symmetric, which is an exact symmetry,
and the metric allows for the second. Given the readings, their likelihood is a set of springs.
Nothing is inverted, so a latent that the data do not need, whose loadings wander, just gets a
noisier reading and a looser spring.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.kernels.compiling import entry_point, kernel
from latentzoo.samplers.kernels.dense import Array, cholesky, inner, solve_lower, solve_upper
from latentzoo.samplers.poisson.blocks.basis_moves import in_basis
from latentzoo.samplers.poisson.joint.evidence import wide
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters

_PINNED = 1e-3  # a drift with less prior variance than this settles the latents' offset
_LEAST_BLUR, _OFFSET_BLUR = 0.06, 0.1  # of the readings; the latents' scale is about one
_ALIGNMENTS = 3

type Anchored = tuple[Array, Array, Array]
"""The wide (D, N) loadings, the baselines, and ``x0`` as a column; or slopes in them."""


class Springs(NamedTuple):
    """The readings, with their precisions."""

    decoder: Array  # (D, N)
    decoded: Array  # (D, D)
    stiffness: Array  # (D, D)
    baseline: Array  # (N,), for latents of mean zero
    information: Array  # (N,), about each baseline
    opening: float  # and about x0
    offset: Array
    offset_stiffness: float


@entry_point
def _offset(springs: Springs, at: Anchored) -> tuple[Array, Array]:
    """Regress the baselines' departures and ``x0`` on an offset; return it, with its factor."""
    loading, baseline, initial_mean = at
    d, weighted = len(loading), np.empty(len(baseline))
    precision, offset = np.empty((d, d)), np.empty(d)
    for a in range(d):
        for i in range(len(weighted)):
            weighted[i] = springs.information[i] * loading[a, i]
        for b in range(a + 1):
            precision[a, b] = precision[b, a] = inner(weighted, loading[b])
        precision[a, a] += springs.opening
        departure = inner(weighted, springs.baseline) - inner(weighted, baseline)
        offset[a] = departure + springs.opening * initial_mean[a, 0]
    factor = cholesky(precision)
    solve_lower(factor, offset)
    solve_upper(factor, offset)
    return offset, factor


@kernel
def spring_terms(springs: Springs, at: Anchored, out: Anchored) -> float:
    """Return the readings' log likelihood, and add its slopes to `out`."""
    (loading, baseline, _), (to_loading, to_baseline, to_mean) = at, out
    (d, width), value = loading.shape, 0.0
    for a in range(d):
        for b in range(d):
            if springs.stiffness[a, b]:
                error = springs.decoded[a, b] - inner(springs.decoder[a], loading[b])
                pull = springs.stiffness[a, b] * error
                value -= 0.5 * pull * error
                for i in range(width):
                    to_loading[b, i] += pull * springs.decoder[a, i]
    if not springs.offset_stiffness:
        return value
    offset, factor = _offset(springs, at)
    pulls = np.empty(d)
    for a in range(d):
        pulls[a] = springs.offset_stiffness * (springs.offset[a] - offset[a])
        value -= 0.5 * pulls[a] * (springs.offset[a] - offset[a])
    solve_lower(factor, pulls)
    solve_upper(factor, pulls)
    for i in range(width):
        residual, pulled = springs.baseline[i] - baseline[i], 0.0
        for a in range(d):
            residual, pulled = (
                residual - loading[a, i] * offset[a],
                pulled + loading[a, i] * pulls[a],
            )
        to_baseline[i] -= springs.information[i] * pulled
        for a in range(d):
            to_loading[a, i] += springs.information[i] * (residual * pulls[a] - pulled * offset[a])
    for a in range(d):
        to_mean[a, 0] += springs.opening * pulls[a]
    return value


def _best_turn(problem: Problem, overlap: Array) -> Array:
    """Return the turn ``R`` of each block that maximises the trace of ``overlap R``."""
    turn = np.zeros(overlap.shape)
    for block in problem.blocks:
        left, _, right = np.linalg.svd(overlap[block, block])
        turn[block, block] = (left @ right).T
    return turn


def turned(problem: Problem, state: Parameters, turn: Array) -> Parameters:
    """Return the parameters for the latents ``x @ turn``. Diagonal noise becomes full."""
    return in_basis(problem, state, turn, masked=False)


class Frame(NamedTuple):
    """Typical loadings and baselines, and how far from them each latent's reading may stray."""

    loading: Array  # (N, D)
    decoder: Array  # (D, N)
    blur: Array  # (D,)
    baseline: Array
    information: Array

    def springs(self, problem: Problem, state: Parameters, noise: Array) -> Springs:
        """Read a state, with (D + 1, D) standard errors."""
        d, blur, loading = problem.size, self.blur[:, None], problem.spread(state.loading)
        springs = Springs(
            wide(self.decoder),
            self.decoder @ loading + blur * noise[:d],
            problem.within / blur**2,
            wide(self.baseline),
            wide(self.information),
            len(problem.data.starts) / problem.prior.initial_var,
            np.zeros(d),
            0.0,
        )
        if problem.prior.drift_var <= _PINNED:
            return springs
        at = wide(loading.T), wide(state.baseline), state.initial_mean.reshape(d, 1).copy()
        offset = _offset(springs, at)[0] + _OFFSET_BLUR * noise[d]
        return springs._replace(offset=offset, offset_stiffness=_OFFSET_BLUR**-2)

    def read(
        self, rng: Generator | None, problem: Problem, state: Parameters
    ) -> tuple[Array, Parameters, Springs]:
        """Return the turn, the turned state and its springs. No generator means no noise."""
        shape, blur = (problem.size + 1, problem.size), self.blur[:, None]
        noise = np.zeros(shape) if rng is None else rng.standard_normal(shape)
        decoded = self.decoder @ problem.spread(state.loading) + blur * noise[:-1]
        turn = _best_turn(problem, decoded / blur**2)
        state = turned(problem, state, turn)
        return turn, state, self.springs(problem, state, noise @ turn)


def frame_at(loading: Array, baseline: Array, information: Array) -> Frame:
    """Return the frame of some (N, D) loadings."""
    weighted, d = loading.T * information, loading.shape[1]
    decoder = np.linalg.solve(weighted @ loading + np.eye(d), weighted)
    return Frame(loading, decoder, np.full(d, _LEAST_BLUR), baseline, information)


def frame_of(
    problem: Problem, states: Sequence[Parameters], baseline: Array, information: Array
) -> Frame:
    """Fit a frame to some states. Its axes are those of their mean noise, largest first."""
    loadings = problem.spread(np.array([state.loading for state in states]))
    typical = loadings[-1]
    for _ in range(_ALIGNMENTS):
        turns = np.array([_best_turn(problem, typical.T * information @ each) for each in loadings])
        typical = (loadings @ turns).mean(axis=0)
    noise = (turns.mT @ [state.process_cov for state in states] @ turns).mean(axis=0)
    axes = np.zeros(noise.shape)
    for block in problem.blocks:
        axes[block, block] = np.linalg.eigh(noise[block, block])[1][:, ::-1]
    frame = frame_at(typical @ axes, baseline, information)
    strays = (frame.decoder @ (loadings @ turns - typical) @ axes * problem.within) ** 2
    spread = np.sqrt(strays.mean(axis=0).sum(axis=1) / problem.within.sum(axis=1))
    return frame._replace(blur=np.hypot(spread, frame.blur))
