"""The conditionals of the coefficients, constant or changing, and of the noise."""

import numpy as np
from numpy.random import Generator
from scipy import sparse

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.kernels.blocks import diagonal_blocks
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.serial.gaussian import Gaussian, Term
from latentzoo.samplers.linear.serial.problem import SerialProblem
from latentzoo.samplers.moves.covariances import update_covariance, update_variances


class Constant:
    """The Gaussian of coefficients that do not change, one group of channels at a time."""

    def __init__(self, problem: SerialProblem, state: State) -> None:
        n, k, size = problem.n, problem.k, problem.group * problem.k
        design, noise = problem.design(state.get(LATENTS)), problem.noise_precision(state)
        centre = problem.options.coef_means[0]
        target = (problem.filled(state) - (design * centre).sum(axis=-1)) @ noise
        weighted = problem.rows(problem.options.noise_rows, state).apply(design.reshape(n, -1))
        left, right = (a.reshape(n, -1, size).swapaxes(0, 1) for a in (design, weighted))
        between = diagonal_blocks(noise, problem.group).repeat(k, axis=1).repeat(k, axis=2)
        self.precision = left.mT @ right * between + problem.coef_precisions(state)[0]
        linear = np.einsum("ijc,ij->jc", weighted.reshape(design.shape), target)
        offset = np.linalg.solve(self.precision, linear.reshape(-1, size, 1))
        self.mean = centre.ravel() + offset.ravel()

    def draw(self, rng: Generator) -> Array:
        """Return one draw."""
        shock = rng.standard_normal((*self.precision.shape[:2], 1))
        return self.mean + np.linalg.solve(np.linalg.cholesky(self.precision).mT, shock).ravel()


def _path_terms(problem: SerialProblem, state: State) -> list[Term]:
    n, width, design = problem.n, problem.p * problem.k, problem.design(state.get(LATENTS))
    size, (own, *steps) = n * width, problem.coef_precisions(state)
    row_starts = np.arange(0, size + 1, problem.k)
    operator = sparse.csr_array((design.ravel(), np.arange(size), row_starts))
    rows, means = problem.rows(problem.options.noise_rows, state), problem.options.coef_means
    first, first_rows = problem.path_start
    terms = [
        Term(operator, problem.filled(state), rows, problem.noise_blocks(state)),
        Term(first, means.reshape(-1, width), first_rows, own),
    ]
    if steps:
        change, change_rows = problem.path_steps
        terms.append(Term(change, np.zeros((n - 1, width)), change_rows, steps[0]))
    return terms


class Changing(Gaussian):
    """The Gaussian of (n, p, k) coefficients, which is banded within each group of channels."""

    def __init__(self, problem: SerialProblem, state: State) -> None:
        self.terms = _path_terms(problem, state)
        row, channel, _ = np.indices((problem.n, problem.p, problem.k)).reshape(3, -1)
        trial = None if "step_var" in state else problem.trials.of_row[row]
        super().__init__(self.terms, channel // problem.group * problem.n + row, trial)

    def log_marginal(self) -> float:
        """Return the log likelihood with the coefficients integrated out, up to a constant."""
        total = -self.log_determinants.sum()
        for term in self.terms:
            total += len(term.target) * term.log_determinant - term.misfit(self.mean).sum()
        return 0.5 * float(total)


def coef_conditional(problem: SerialProblem, state: State) -> Constant | Changing:
    """Return the Gaussian of the flattened coefficients."""
    return Changing(problem, state) if problem.varies else Constant(problem, state)


def noise_conditional(problem: SerialProblem, state: State, collapsed: bool) -> tuple[Array, Array]:
    """Return the noise's degrees of freedom for each channel, and its (p, p) scale.

    If `collapsed`, the coefficients are at their conditional mean and are integrated out.
    """
    prior, error = problem.prior, problem.filled(state) - problem.signal(state)
    pairs = [(error, problem.rows(problem.options.noise_rows, state).apply(error))]
    df = prior.noise_df + problem.n
    if problem.conjugate:
        precisions = [prior.coef_precision[0], np.diag(1.0 / state.get("step_var", np.ones(0)))]
        for offset, precision in zip(problem.coef_offsets(state), precisions, strict=False):
            by_channel = offset.mT.reshape(-1, problem.p)
            pairs.append((by_channel, (offset @ precision).mT.reshape(-1, problem.p)))
            df = df + (0 if collapsed else len(offset) * problem.k)
    if not prior.full_noise:
        return df, np.diag(prior.noise_scale[:, 0] + sum((a * b).sum(axis=0) for a, b in pairs))
    scale = prior.noise_scale + sum(a.T @ b for a, b in pairs)
    return df, 0.5 * (scale + scale.T)


def can_collapse(problem: SerialProblem) -> bool:
    """Whether the coefficients' conditional mean is free of the noise."""
    delays = problem.options.delays
    return problem.conjugate and (not problem.prior.full_noise or bool((delays == delays[0]).all()))


def step_conditional(problem: SerialProblem, state: State) -> tuple[Array, Array]:
    """Return the degrees of freedom and scales of the random walk's variances, given the walk."""
    options, steps = problem.options, problem.coef_offsets(state)[1]
    if problem.conjugate and problem.prior.full_noise:
        weighted = problem.noise_precision(state) @ steps
    else:
        weighted = steps / (state["noise_var"] if problem.conjugate else options.step_unit)[:, None]
    df = np.full(problem.k, options.step_df + len(steps) * problem.p)
    return df, options.step_scale + (steps * weighted).sum(axis=(0, 1))


def _move_steps(rng: Generator, problem: SerialProblem, state: State) -> tuple[State, Changing]:
    """Update each step variance by Metropolis, with the walk integrated out."""
    options, here = problem.options, Changing(problem, state)
    value = here.log_marginal()
    for c in range(problem.k):
        jump, old = rng.normal() * np.exp(rng.uniform(-1.5, 0.7)), state["step_var"]
        proposal = state | {"step_var": old * np.exp(jump * (np.arange(problem.k) == c))}
        there = Changing(problem, proposal)
        prior = -0.5 * (options.step_df * jump + options.step_scale[c] / old[c] * np.expm1(-jump))
        if np.log1p(-rng.random()) < (reached := there.log_marginal()) - value + prior:
            state, here, value = proposal, there, reached
    return state, here


def update_coefficients(rng: Generator, problem: SerialProblem, state: State, draw: bool) -> State:
    """Update the coefficients, the noise and a random walk's variances."""

    def with_noise(state: State, collapsed: bool) -> State:
        df, scale = noise_conditional(problem, state, collapsed)
        if problem.prior.full_noise:
            return state | {"noise_cov": update_covariance(rng, df[0], scale, draw)}
        return state | {"noise_var": update_variances(rng, df, np.diag(scale).copy(), draw)}

    collapsed = draw and can_collapse(problem)
    if collapsed:
        mode = coef_conditional(problem, state).mean
        state = with_noise(problem.with_coefficients(state, mode), True)
    gaussian: Constant | Changing
    if draw and "step_var" in state:
        state, gaussian = _move_steps(rng, problem, state)
    else:
        gaussian = coef_conditional(problem, state)
    state = problem.with_coefficients(state, gaussian.draw(rng) if draw else gaussian.mean)
    state = state if collapsed else with_noise(state, False)
    if "step_var" in state:
        state = state | {"step_var": update_variances(rng, *step_conditional(problem, state), draw)}
    return state
