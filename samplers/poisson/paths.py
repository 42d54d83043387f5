"""The latents given the parameters: their density, its mode, and Gaussian approximations."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from latentzoo.samplers.drivers.threads import side_by_side
from latentzoo.samplers.kernels import tridiagonal
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.hamiltonian import acceptance
from latentzoo.samplers.kernels.tridiagonal import Factor, Nodes
from latentzoo.samplers.poisson.filtering import filtered_path
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Parameters, Paths

_MOST_NEWTON_STEPS = 200
_MOST_LEAPFROGS = 40


class PathPrior:
    """The Gaussian that the dynamics put on the latents."""

    def __init__(
        self, problem: Problem, state: Parameters, initial_precision: Array | None = None
    ) -> None:
        self.problem, self.state = problem, state
        self.precision = np.linalg.inv(state.process_cov)
        if initial_precision is None:
            initial_precision = np.eye(problem.size) / problem.prior.initial_var
        self.initial_precision = initial_precision
        self.coupling = self.precision @ state.dynamics

    def innovations(self, x: Array) -> Array:
        """Return each bin's departure from what the bin before predicts."""
        state, starts = self.state, self.problem.starts
        out = x - state.drift
        out[1:] -= x[:-1] @ state.dynamics.T
        out[starts] = x[starts] - state.initial_mean
        return out

    def weighted(self, innovations: Array) -> Array:
        """Multiply innovations by their precisions."""
        out, starts = innovations @ self.precision, self.problem.starts
        out[starts] = innovations[starts] @ self.initial_precision
        return out

    def gradient(self, weighted: Array) -> Array:
        """Return the gradient of the log density, given the weighted innovations."""
        out = np.zeros_like(weighted)
        np.matmul(weighted[1:], self.state.dynamics, out=out[:-1])
        out[self.problem.starts - 1] = 0.0
        out -= weighted
        return out

    def log_normalisers(self) -> Array:
        """Return each trial's log normalising constant, without the powers of two pi."""
        logdet = np.linalg.slogdet(np.stack([self.initial_precision, self.precision]))[1]
        return 0.5 * (logdet[0] + (self.problem.lengths - 1) * logdet[1])

    def factor(self, information: Array, nodes: Nodes, continues: NDArray[np.bool_]) -> Factor:
        """Add this prior's precision to the (node, D, D) information in place, and factorise."""
        onward = self.state.dynamics.T @ self.coupling
        own = [self.precision, self.initial_precision]
        blocks = np.stack([*own, *(block + onward for block in own)])
        information += blocks[(nodes.parent < 0) + 2 * continues]
        return tridiagonal.factor(nodes, information, -self.coupling)


class PathPosterior:
    """The log density of the latents given the counts and the parameters."""

    def __init__(self, problem: Problem, state: Parameters) -> None:
        self.problem, self.state = problem, state
        self.prior = PathPrior(problem, state)
        self.loading = problem.spread(state.loading)
        self.drive = problem.counts @ self.loading

    def evaluate(self, x: Array, offset: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the log density of each trial up to a constant, its gradient, and the rates."""
        log_rates = x @ self.loading.T
        log_rates += self.state.baseline if offset is None else offset
        rates = self.problem.rates(log_rates)
        innovations = self.prior.innovations(x)
        weighted = self.prior.weighted(innovations)
        per_bin = (self.drive * x - 0.5 * innovations * weighted) @ np.ones(x.shape[1])
        per_bin -= rates @ np.ones(rates.shape[1])
        gradient = self.drive - rates @ self.loading + self.prior.gradient(weighted)
        return self.problem.by_trial(per_bin), gradient, rates

    def factor(self, rates: Array) -> Factor:
        """Factorise minus the Hessian at these rates."""
        problem = self.problem
        information = problem.information(self.state.loading, rates)
        return self.prior.factor(information, problem.row_nodes, problem.continues)

    def first_guess(self) -> Array:
        """Return the point-process filter's path, from which a Newton step is the smoother.

        A trial where the filter went astray gets a flat path.
        """
        problem, state = self.problem, self.state
        seen = np.ones(problem.counts.shape, bool) if problem.seen is None else problem.seen
        # Copies, so that Numba sees one memory layout and compiles once.
        own = Parameters(*(np.array(array, order="C") for array in state))
        filtered = filtered_path(
            problem.counts,
            seen,
            problem.first,
            self.loading,
            own.baseline,
            own.dynamics,
            own.drift,
            own.process_cov,
            own.initial_mean,
            problem.prior.initial_var,
        )
        flat = np.zeros_like(filtered)
        with np.errstate(all="ignore"):
            better = self.evaluate(filtered)[0] > self.evaluate(flat)[0]
        return np.where(np.repeat(better, problem.lengths)[:, None], filtered, flat)

    def _newton_step(self, x: Array, offset: Array | None) -> tuple[Array, Factor, Array, float]:
        """Take a Newton step, halved in each trial until that trial improves.

        Also return the factor and rates at `x`, and the full step's squared length in standard
        deviations.
        """
        problem = self.problem
        value, gradient, rates = self.evaluate(x, offset)
        factor = self.factor(rates)
        white = factor.whiten(gradient)
        step, decrement = factor.colour(white), float(np.vdot(white, white))
        if decrement < 1e-3:  # the quadratic model holds
            return x + step, factor, rates, decrement
        length = np.ones(len(value))
        for _ in range(60):
            moved = x + np.repeat(length, problem.lengths)[:, None] * step
            worse = ~(self.evaluate(moved, offset)[0] >= value - 1e-12 * np.abs(value))
            if not worse.any():
                return moved, factor, rates, decrement
            length[worse] *= 0.5
        raise np.linalg.LinAlgError("The line search for the latents failed.")

    def mode(self, x: Array | None, tolerance: float = 1e-10) -> tuple[Array, Factor]:
        """Return the mode and the Laplace factor; `tolerance` is a change in log density."""
        x = self.first_guess() if x is None else x
        for _ in range(_MOST_NEWTON_STEPS):
            x, factor, _, decrement = self._newton_step(x, None)
            if decrement < tolerance:
                return x, factor
        raise np.linalg.LinAlgError("Newton's method did not find the mode of the latents.")

    def gaussian(
        self, start: Paths | None, tolerance: float, cores: int = 1
    ) -> tuple[Paths, Array]:
        """Return the Laplace approximation with the rates averaged over it, and its bound.

        Averaging makes this the Gaussian with the highest lower bound on each trial's marginal
        likelihood. The bound leaves out the counts' log factorials.
        """

        def settle(rows: slice, piece: Problem) -> tuple[Array, ...]:
            warm = (
                None if start is None or start.cov is None else (start.mean[rows], start.cov[rows])
            )
            return PathPosterior(piece, self.state)._settle(
                warm, tolerance * piece.n / self.problem.n
            )

        parts = side_by_side(settle, self.problem.pieces, cores)
        mean, cov, lagged, bound = zip(*parts, strict=True)
        return Paths(np.vstack(mean), np.vstack(cov), np.sum(lagged, axis=0)), np.concatenate(bound)

    def _settle(self, warm: tuple[Array, Array] | None, tolerance: float) -> tuple[Array, ...]:
        problem, state = self.problem, self.state
        if warm is None:
            x, extra = self.mode(None, 1.0)[0], np.zeros(1)
        else:
            x, extra = warm[0], np.minimum(problem.half_variances(state.loading, warm[1]), 5.0)
        error, caution = np.inf, 0.5
        for _ in range(5 * _MOST_NEWTON_STEPS):
            x, factor, weights, decrement = self._newton_step(x, state.baseline + extra)
            cov, lagged = factor.covariances()
            variances = problem.half_variances(state.loading, cov)
            change = variances - extra
            before, error = error, decrement + np.vdot(weights * change, change)
            if error < tolerance:
                break
            # Rates and variances push against each other, and would oscillate if undamped.
            typical = np.einsum("ti,ti->t", weights, variances) / (weights.sum(axis=1) + 1e-300)
            caution = 1.5 * caution if error > before else max(0.9 * caution, 0.5)
            extra = extra + np.minimum(change / (1.0 + caution * typical[:, None]), 2.0)
        else:
            raise np.linalg.LinAlgError("The Gaussian approximation of the latents did not settle.")
        per_bin = problem.counts @ state.baseline + (weights * variances).sum(axis=1)
        per_bin -= factor.half_log_determinants()
        bound = self.evaluate(x, state.baseline + variances)[0] + self.prior.log_normalisers()
        return x, cov, lagged, bound + problem.by_trial(per_bin)


def hamiltonian_paths(
    rng: Generator,
    posterior: PathPosterior,
    x: Array,
    log_rates: Array,
    rates: Array,
    step_size: float,
) -> tuple[Array, float]:
    """Update every trial by Hamiltonian dynamics; return the latents and the mean acceptance.

    The likelihood is expanded about the given log rates, with the given rates as its curvature.
    Those must not depend on `x`. The resulting Gaussian's flow is a rotation, done exactly, so the
    integrator's error comes only from what is not Gaussian (Shahbaba et al. 2014).
    """
    problem, prior = posterior.problem, posterior.prior
    factor = posterior.factor(rates)
    linear = (rates * (log_rates - posterior.state.baseline - 1.0)) @ posterior.loading
    linear += posterior.drive + prior.gradient(prior.weighted(prior.innovations(0.0 * x)))
    centre = factor.whiten(linear)
    position, momentum = factor.unwhiten(x) - centre, rng.standard_normal(x.shape)

    def energy(value: Array) -> Array:
        return problem.by_trial(0.5 * np.einsum("td,td->t", momentum, momentum)) - value

    # An occasional short step frees a trial that is far less Gaussian than the rest.
    angle = step_size * rng.uniform(0.7, 1.1) * (0.3 if rng.random() < 0.05 else 1.0)
    steps = min(int(np.ceil(0.5 * np.pi / angle)), _MOST_LEAPFROGS)
    angle = min(angle, 0.5 * np.pi / steps)
    cos, sin = np.cos(angle), np.sin(angle)
    value, gradient, _ = posterior.evaluate(x)
    before, force, moved = energy(value), factor.whiten(gradient) + position, x
    with np.errstate(all="ignore"):
        for _ in range(steps):
            momentum += 0.5 * angle * force
            position, momentum = cos * position + sin * momentum, cos * momentum - sin * position
            moved = factor.colour(position + centre)
            value, gradient, _ = posterior.evaluate(moved)
            force = factor.whiten(gradient) + position
            momentum += 0.5 * angle * force
        chance = acceptance(before - energy(value))
    accepted = np.repeat(rng.random(len(chance)) < chance, problem.lengths)
    return np.where(accepted[:, None], moved, x), float(chance @ problem.lengths / problem.n)
