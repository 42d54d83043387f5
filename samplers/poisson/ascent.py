"""ICM and EM for the Poisson LDS."""

from contextlib import suppress

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import LATENTS, SmoothAscent, State, Update
from latentzoo.samplers.kernels.compiling import needs_compiling
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.transforms import Packer
from latentzoo.samplers.poisson.blocks import effects
from latentzoo.samplers.poisson.blocks.basis_moves import change_basis
from latentzoo.samplers.poisson.blocks.dynamics import update_dynamics
from latentzoo.samplers.poisson.blocks.latent_effects import Division, LatentEffects
from latentzoo.samplers.poisson.blocks.neurons import Regressions
from latentzoo.samplers.poisson.blocks.slide import slide
from latentzoo.samplers.poisson.bound import (
    dispersions_of,
    em_doubt,
    em_objective,
    objective_slopes,
)
from latentzoo.samplers.poisson.density import log_prior
from latentzoo.samplers.poisson.likelihood import Sums
from latentzoo.samplers.poisson.paths import PathPosterior
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths
from latentzoo.samplers.poisson.search.climbing import ascended
from latentzoo.samplers.poisson.search.heights import EmObjective, Fit
from latentzoo.samplers.poisson.search.modes import Mode, find_modes, findings_of, quick
from latentzoo.samplers.poisson.smoothing import smooth
from latentzoo.samplers.poisson.start import first_guess
from latentzoo.samplers.poisson.updates import conjugate_updates, neuron_updates

_HANDED_OVER = 2.0  # times the search's finest gain, at which the driver does as well as a stage


def climb(
    problem: Problem, state: Parameters, paths: Paths, cores: int = 1, known: Sums | None = None
) -> tuple[Parameters, Array]:
    """Raise the parameters' density given the latents, or on average over them.

    `known` are the derivatives of the neurons' regressions. The latents' mean is returned too.
    """
    unused_rng = np.random.default_rng(0)
    state = Regressions(problem, state, paths, cores).climb(1, known)
    if problem.dispersed:
        state = dispersions_of(problem, state, paths, cores).climb()
    if problem.design.size:
        state = effects.Effects(problem, state, paths, cores).climb()
    if problem.design.terms:
        state = LatentEffects(problem, state, paths, cores).climb()
        state = Division(problem, problem.folded(state)).draw(None)
        state = effects.update_variances(None, problem, state, paths.spread is not None)
    state, paths = slide(unused_rng, problem, state, paths, False)
    state = update_dynamics(unused_rng, problem, state, paths, False)
    return change_basis(unused_rng, problem, state, paths, False)[:2]


def rough_fit(problem: Problem, rng: Generator | None, steps: int) -> tuple[Parameters, Array]:
    """Take some plain steps of EM from the first guess, which a generator perturbs."""
    (state, x), paths = first_guess(problem, rng), None
    for _ in range(steps):
        paths = PathPosterior(problem, state).gaussian(paths, 1.0)[0]
        state, x = climb(problem, state, paths)
        paths = Paths(x)
    return state, x


class PoissonAscent(SmoothAscent):
    """ICM takes the latents' mode; EM averages over a Gaussian, and climbs the resulting bound."""

    def __init__(self, problem: Problem, method: str) -> None:
        self.problem, self.integrate = problem, method == "em"
        self.objective_error, self._doubt = 1e-9, em_doubt(problem) if self.integrate else None
        how = "Gaussian approximation" if self.integrate else "mode"
        self.updates = (
            Update("latents", (LATENTS,), f"{how} by Newton's method"),
            *neuron_updates(problem, "Newton step", "Newton step"),
            *conjugate_updates(problem, "mode"),
        )
        self._lower = np.nonzero(np.tril(problem.noise_mask))
        shapes = {name: part.shape for name, part in problem.blank()._asdict().items()}
        shapes["process_cov"] = self._lower[0].shape  # only the blocks of its Cholesky factor
        self._packer = Packer(shapes, {"evoked_var": "log", "dispersion": "log"}, {})
        self._solved: tuple[Array, Paths, float] | None = None
        self._sums: Sums | None = None
        self._modes: list[Mode] = []

    def start(self, rng: Generator | None) -> State:
        return self.problem.named(first_guess(self.problem, rng)[0])

    def starts(self, rng: Generator, count: int | None) -> list[State]:
        if not self.integrate:
            return super().starts(rng, count)
        problem, height = self.problem, EmObjective(self.problem, self.cores)
        effort = quick(problem)
        self._modes = find_modes(problem, rng, self.cores, effort)
        guesses = [Fit(*first_guess(problem, rng)) for _ in range((count or 1) - 1)]
        starts = []
        for fit in (self._modes[0].fit._replace(gain=np.inf, stages=2), *guesses):
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                fit = ascended(height, fit, _HANDED_OVER * effort.finest)
            starts.append(problem.named(fit.state))
        return starts

    def findings(self) -> State:
        return findings_of(self.problem, self._modes)

    def _pack(self, state: Parameters) -> Array:
        root = np.linalg.cholesky(state.process_cov)
        np.fill_diagonal(root, np.log(np.diag(root)))
        return self._packer.pack(state._asdict() | {"process_cov": root[self._lower]})

    def _unpack(self, vector: Array) -> Parameters:
        state = Parameters(**self._packer.unpack(vector))
        root = np.zeros(state.dynamics.shape)
        root[self._lower] = state.process_cov
        np.fill_diagonal(root, np.exp(np.diag(root)))
        return state._replace(process_cov=root @ root.T)

    def _solve(self, vector: Array) -> tuple[Paths, float]:
        """Return the latents and the objective. The last solution only speeds up the next."""
        if self._solved is not None and np.array_equal(self._solved[0], vector):
            return self._solved[1:]
        problem, state = self.problem, self._unpack(vector)
        posterior = PathPosterior(problem, state, self._doubt)
        warm = self._solved and self._solved[1]
        if self.integrate:
            paths, bounds = posterior.gaussian(warm, 1e-9 * problem.data.counts.size, self.cores)
            value = em_objective(problem, state, bounds)
        else:
            paths = Paths(posterior.mode(warm and warm.mean, cores=self.cores))
            value = posterior.log_joint(paths.mean) + log_prior(problem, state)
            value -= problem.data.log_factorials.sum()
        self._solved, self._sums = (vector, paths, float(value)), None
        return self._solved[1:]

    def pack(self, state: State) -> Array:
        return self._pack(self.problem.parameters(state))

    def unpack(self, vector: Array) -> State:
        return self.problem.named(self._unpack(vector)) | {LATENTS: self._solve(vector)[0].mean}

    def _regressions(self, vector: Array) -> tuple[Regressions, Sums]:
        """Return the neurons' regressions and their derivatives, which step and gradient share."""
        block = Regressions(self.problem, self._unpack(vector), self._solve(vector)[0], self.cores)
        self._sums = self._sums or block.derivatives(block.beta)
        return block, self._sums

    def step(self, vector: Array) -> Array:
        block, sums = self._regressions(vector)
        paths = self._solve(vector)[0]
        return self._pack(climb(self.problem, block.state, paths, self.cores, sums)[0])

    def gradient(self, vector: Array) -> Array:
        problem, (block, sums) = self.problem, self._regressions(vector)
        slopes = objective_slopes(block, self._solve(vector)[0], sums)
        root = np.linalg.cholesky(block.state.process_cov)
        unroot, prior_scale = np.linalg.inv(root), problem.prior.process_scale * np.eye(len(root))
        scale = slopes.process_cov * problem.noise_mask + prior_scale
        exponent = problem.data.transitions + problem.process_dfs + problem.noise_sizes + 1.0
        noise = unroot.T @ (unroot @ scale @ unroot.T - np.diag(exponent))
        np.fill_diagonal(noise, np.diag(noise) * np.diag(root))  # which is packed as its log
        parts = slopes._replace(process_cov=noise[self._lower])
        return np.concatenate([part.ravel() for part in parts])

    def objective(self, vector: Array) -> float:
        return self._solve(vector)[1]

    def needs_compiling(self) -> bool:
        return needs_compiling(smooth)
