"""Metropolis moves that shift, stretch, shear and turn the latents against the coefficients."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.kernels.densities import inverse_gamma_kernel, inverse_wishart_kernel
from latentzoo.samplers.linear.serial.problem import SerialProblem

type Flow = tuple[str, int, int, bool]
"""The kind; the column of Z that changes; the other; and whether R follows."""


def _flows(problem: SerialProblem) -> Iterator[Flow]:
    """List the moves. Two columns can mix only if every channel delays them alike."""
    delays, q = problem.options.delays, problem.q
    for b in range(q, problem.k):
        for a in range(problem.k):
            if a == 0 or (delays[:, a] == delays[:, b]).all():
                kind = "stretch" if a == b else "shear"
                yield kind, b, a, False
                if a >= q and problem.prior.free_source_cov:
                    yield kind, b, a, True
                elif q <= a < b:
                    yield "turn", b, a, False


def moved(problem: SerialProblem, state: State, flow: Flow, t: float) -> State:
    """Follow a one-parameter group that leaves the signal as it is, or nearly so under delays."""
    (kind, b, a, carry), q = flow, problem.q
    change = np.eye(problem.k)
    if kind == "turn":
        change[[a, b], [a, b]], change[a, b], change[b, a] = np.cos(t), np.sin(t), -np.sin(t)
    else:
        change[a, b] = np.exp(t) if kind == "stretch" else t
    latents = state[LATENTS] @ change[q:, q:]
    if a < q:
        latents[:, b - q] += t * problem.plain.design[:, a]
    coef = problem.coefficients(state).reshape(-1, problem.k) @ np.linalg.inv(change).T
    state = problem.with_coefficients(state, coef) | {LATENTS: latents}
    if carry:
        state["source_cov"] = change[q:, q:].T @ state["source_cov"] @ change[q:, q:]
    if kind == "stretch" and "step_var" in state:
        state["step_var"] = state["step_var"] / np.diag(change) ** 2
    return state


def _target(problem: SerialProblem, state: State) -> Callable[[State], float]:
    """Return the terms of the log density that the moves can change."""
    prior, options = problem.prior, problem.options
    rows = problem.rows(options.source_rows, state)

    def density(state: State) -> float:
        total = problem.log_coef_prior(state) + problem.log_source_prior(state, rows)
        if "source_cov" in state:
            cov = state["source_cov"]
            total += inverse_wishart_kernel(cov, prior.source_df, prior.source_scale)
        if "step_var" in state:
            total += inverse_gamma_kernel(state["step_var"], options.step_df, options.step_scale)
        # The rows before a delayed source begins do not follow its shift.
        return total + (problem.log_likelihood(state) if problem.delayed else 0.0)

    return density


def change_basis(rng: Generator, problem: SerialProblem, state: State, draw: bool) -> State:
    """Try each move once: a random step, or for ICM the peak of a parabola."""
    density = _target(problem, state)
    value, narrow = density(state), 1.0 / np.sqrt(problem.n)
    coef_rows = problem.p * (problem.n if problem.varies else 1)
    jacobian = problem.n - coef_rows - 2 * ("step_var" in state)
    for flow in _flows(problem):
        kind, _, a, carry = flow
        spread = np.sqrt(np.mean(problem.plain.design[:, a] ** 2)) if a < problem.q else 1.0
        size = 1.0 / (spread or 1.0)
        if draw:
            t = size * rng.normal()
            t *= 0.4 if carry else narrow * np.exp(rng.uniform(0.0, 4.0 if a == 0 else 2.0))
            power = (jacobian + carry * (problem.m + 1)) * (kind == "stretch")
            threshold = np.log1p(-rng.random()) - power * t
        else:
            h = 1e-3 * size
            up, down = (density(moved(problem, state, flow, s)) - value for s in (h, -h))
            # Gains below the parabola's own error would keep the optimiser from settling.
            t, threshold = h * np.clip(0.5 * (up - down) / max(-up - down, 1e-9), -300, 300), 1e-7
        proposal = moved(problem, state, flow, t)
        if (reached := density(proposal)) - value > threshold:
            state, value = proposal, reached
    return state
