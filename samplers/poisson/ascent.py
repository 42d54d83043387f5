"""ICM and EM for the Poisson LDS."""

import numpy as np
from numpy.random import Generator
from scipy import stats
from scipy.special import gammaln

from latentzoo.samplers.base import LATENTS, SmoothAscent, State, Update
from latentzoo.samplers.drivers.compiling import needs_compiling
from latentzoo.samplers.kernels.blocks import block_diagonal, diagonal_blocks
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.transforms import constrain, unconstrain
from latentzoo.samplers.poisson.basis_moves import change_basis
from latentzoo.samplers.poisson.dynamics import transition_moments, update_blocks, update_dynamics
from latentzoo.samplers.poisson.neurons import Regressions, stacked, unstacked
from latentzoo.samplers.poisson.paths import PathPosterior
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths
from latentzoo.samplers.poisson.start import first_guess

EVERYTHING = (LATENTS, *Parameters._fields)


def conjugate_updates(verb: str) -> tuple[Update, ...]:
    """Describe the updates that every method shares."""
    return (
        Update("dynamics", ("drift", "dynamics"), f"Gaussian {verb}"),
        Update("process noise", ("process_cov",), f"inverse-Wishart {verb}"),
        Update("initial mean", ("initial_mean",), f"Gaussian {verb}"),
        Update("change of basis", EVERYTHING, f"{verb} along each orbit"),
    )


def log_prior(problem: Problem, state: Parameters) -> float:
    """Return the log prior density of the parameters."""
    prior = problem.prior
    normals = [
        (state.baseline - prior.baseline_mean, prior.baseline_var),
        (state.loading, prior.loading_var),
        (state.dynamics - prior.dynamics_mean * np.eye(problem.size), prior.dynamics_var),
        (state.drift, prior.drift_var),
        (state.initial_mean, prior.initial_mean_var),
    ]
    total = -0.5 * sum(np.sum(a * a / v + np.log(2 * np.pi * v)) for a, v in normals)
    blocks = diagonal_blocks(state.process_cov, problem.block).transpose(1, 2, 0)
    scale = prior.process_scale * np.eye(problem.block)
    return float(total + np.sum(stats.invwishart.logpdf(blocks, prior.process_df, scale)))


def climb(
    problem: Problem, state: Parameters, paths: Paths, beta: Array | None = None
) -> tuple[Parameters, Paths]:
    """Raise the parameters' density given the latents, or on average over them.

    `beta` is the neurons' next value, if that is known already.
    """
    unused_rng = np.random.default_rng(0)
    beta = Regressions(problem, paths).climb(stacked(state), 1)[0] if beta is None else beta
    state = unstacked(state, beta)
    state = update_dynamics(unused_rng, problem, state, paths, False)
    return change_basis(unused_rng, problem, state, paths, False)


class PoissonAscent(SmoothAscent):
    """ICM takes the latents' mode; EM averages over a Gaussian, and climbs the resulting bound."""

    def __init__(self, problem: Problem, method: str) -> None:
        self.problem, self.integrate = problem, method == "em"
        self.objective_error = 1e-9
        how = "Gaussian approximation" if self.integrate else "mode"
        self.updates = (
            Update("latents", (LATENTS,), f"{how} by Newton's method"),
            Update("neurons", ("baseline", "loading"), "Newton step"),
            *conjugate_updates("mode"),
        )
        self._constant = -float(gammaln(problem.counts + 1.0).sum())
        self._solved: tuple[Array, Paths, float] | None = None
        self._warm: Paths | None = None
        self._neurons: tuple[Regressions, tuple[Array, Array, Array]] | None = None

    def start(self, rng: Generator | None) -> State:
        return self.problem.named(first_guess(self.problem, rng)[0])

    def _pack(self, state: Parameters) -> Array:
        blocks = diagonal_blocks(state.process_cov, self.problem.block)
        packed = state._replace(process_cov=unconstrain("cholesky-cov", blocks))
        return np.concatenate([part.ravel() for part in packed])

    def _unpack(self, vector: Array) -> Parameters:
        problem, g = self.problem, self.problem.block
        shapes = problem.shapes() | {"process_cov": (problem.size // g, g * (g + 1) // 2)}
        ends = np.cumsum([np.prod(shapes[name]) for name in Parameters._fields])
        parts = zip(np.split(vector, ends[:-1]), Parameters._fields, strict=True)
        state = Parameters(*(part.reshape(shapes[name]) for part, name in parts))
        return state._replace(
            process_cov=block_diagonal(constrain("cholesky-cov", state.process_cov))
        )

    def _solve(self, vector: Array) -> tuple[Paths, float]:
        """Return the latents and the objective. The last solution only speeds up the next."""
        if self._solved is None or not np.array_equal(self._solved[0], vector):
            problem, state, warm = self.problem, self._unpack(vector), self._warm
            posterior = PathPosterior(problem, state)
            if self.integrate:
                paths, bounds = posterior.gaussian(warm, 1e-9 * problem.counts.size, self.cores)
                value = bounds.sum()
            else:
                paths = Paths(posterior.mode(None if warm is None else warm.mean)[0])
                value = (
                    posterior.evaluate(paths.mean)[0] + posterior.prior.log_normalisers()
                ).sum()
                value += (problem.counts @ state.baseline).sum()
                value -= 0.5 * paths.mean.size * np.log(2 * np.pi)
            self._warm, self._neurons = paths, None
            self._solved = vector, paths, float(value) + self._constant + log_prior(problem, state)
        return self._solved[1:]

    def pack(self, state: State) -> Array:
        return self._pack(self.problem.parameters(state))

    def unpack(self, vector: Array) -> State:
        return self.problem.named(self._unpack(vector)) | {LATENTS: self._solve(vector)[0].mean}

    def _regressions(self, vector: Array) -> tuple[Regressions, tuple[Array, Array, Array]]:
        """Return the neurons' regressions and their derivatives, which step and gradient share."""
        paths = self._solve(vector)[0]
        if self._neurons is None:
            regressions = Regressions(self.problem, paths, self.cores)
            self._neurons = regressions, regressions.evaluate(stacked(self._unpack(vector)))
        return self._neurons

    def step(self, vector: Array) -> Array:
        state, (regressions, known) = self._unpack(vector), self._regressions(vector)
        beta = regressions.climb(stacked(state), 1, known)[0]
        return self._pack(climb(self.problem, state, regressions.paths, beta)[0])

    def gradient(self, vector: Array) -> Array:
        # The latents are at their optimum, so they can be held still.
        problem, state, paths = self.problem, self._unpack(vector), self._solve(vector)[0]
        prior, d, g = problem.prior, problem.size, problem.block
        beta = self._regressions(vector)[1][1]
        residual = np.column_stack([-state.drift, -state.dynamics, np.eye(d)])
        moments = residual @ transition_moments(problem, paths)
        coef = np.linalg.solve(state.process_cov, moments[:, : d + 1])
        root = np.linalg.cholesky(diagonal_blocks(state.process_cov, g))
        unroot = np.linalg.inv(root)
        scale = diagonal_blocks(moments @ residual.T, g) + prior.process_scale * np.eye(g)
        exponent = problem.transitions + prior.process_df + g + 1.0
        noise = unroot.mT @ (unroot @ scale @ unroot.mT - exponent * np.eye(g))
        noise *= np.where(np.eye(g, dtype=bool), root, 1.0)  # the diagonal is packed as its log
        start = (paths.mean[problem.starts] - state.initial_mean).sum(axis=0)
        parts = Parameters(
            beta[:, 0],
            beta[:, 1:],
            coef[:, 1:] - (state.dynamics - prior.dynamics_mean * np.eye(d)) / prior.dynamics_var,
            coef[:, 0] - state.drift / prior.drift_var,
            noise[:, *np.tril_indices(g)],
            start / prior.initial_var - state.initial_mean / prior.initial_mean_var,
        )
        return np.concatenate([part.ravel() for part in parts])

    def objective(self, vector: Array) -> float:
        return self._solve(vector)[1]

    def needs_compiling(self) -> bool:
        return needs_compiling(update_blocks)
