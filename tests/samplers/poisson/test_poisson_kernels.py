"""The Poisson kernels against the graph and against dense algebra."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

from harness import (
    Graph,
    assert_agrees_with_nuts,
    assert_climbs,
    assert_conditional,
    assert_passes_geweke,
    sweep_transition,
)
from latentzoo.samplers.kernels.blocks import diagonal_blocks
from latentzoo.samplers.poisson import dynamics
from latentzoo.samplers.poisson.ascent import log_prior
from latentzoo.samplers.poisson.basis_moves import change_basis, shift_conditional
from latentzoo.samplers.poisson.joint_move import Trajectory, velocity_blocks
from latentzoo.samplers.poisson.neurons import Regressions, stacked
from latentzoo.samplers.poisson.paths import PathPosterior
from latentzoo.samplers.poisson.records import Paths
from poisson_cases import NOISES, build

RNG = np.random.default_rng(0)


@pytest.fixture(scope="module", params=NOISES)
def graph(request):
    return Graph(build(request.param))


def test_conditionals_match_the_graph(graph):
    problem = graph.spec.problem

    def blocks(state):
        now = problem.parameters(state)
        moments = dynamics.transition_moments(problem, Paths(state["latents"]))
        coef = np.column_stack([now.drift, now.dynamics]).reshape(-1, problem.block, 5)
        for j, cov in enumerate(diagonal_blocks(now.process_cov, problem.block)):
            yield (moments, problem.prior, j * problem.block), coef[j], cov.copy()

    def coefficients(state):
        total = 0.0
        for terms, coef, cov in blocks(state):
            factor, linear = dynamics.dynamics_conditional(*terms, cov)
            total += linear @ coef.ravel() - 0.5 * np.sum((factor.T @ coef.ravel()) ** 2)
        return total

    def noise(state):
        return sum(
            stats.invwishart(*dynamics.noise_conditional(*terms, coef)).logpdf(cov)
            for terms, coef, cov in blocks(state)
        )

    def initial(state):
        mean, variance = dynamics.initial_conditional(problem, state["latents"])
        return stats.norm(mean, np.sqrt(variance)).logpdf(state["initial_mean"]).sum()

    def neurons(state):
        beta = stacked(problem.parameters(state))
        return Regressions(problem, Paths(state["latents"])).evaluate(beta)[0].sum()

    def latents(state):
        return PathPosterior(problem, problem.parameters(state)).evaluate(state["latents"])[0].sum()

    assert_conditional(graph, ["drift", "dynamics"], coefficients)
    assert_conditional(graph, ["process_cov"], noise)
    assert_conditional(graph, ["initial_mean"], initial)
    assert_conditional(graph, ["baseline", "loading"], neurons)
    assert_conditional(graph, ["latents"], latents)


def test_shift_matches_the_graph(graph):
    problem, state, shift = graph.spec.problem, graph.draw_state(), RNG.normal(size=4)
    precision, linear = shift_conditional(problem, problem.parameters(state))
    moved = state | {
        "latents": state["latents"] + shift,
        "initial_mean": state["initial_mean"] + shift,
        "drift": state["drift"] + shift - state["dynamics"] @ shift,
        "baseline": state["baseline"] - problem.spread(state["loading"]) @ shift,
    }
    claimed = linear @ shift - 0.5 * shift @ precision @ shift
    np.testing.assert_allclose(graph.logp(moved) - graph.logp(state), claimed, atol=1e-8)


def dense_precision(posterior, rates):
    """Minus the Hessian of the latents' log density, from the model's definition."""
    problem, state = posterior.problem, posterior.state
    n, d = problem.n, problem.size
    difference = np.eye(n * d) - np.kron(np.diag(~problem.first[1:] * 1.0, -1), state.dynamics)
    cov = np.kron(np.diag(~problem.first * 1.0), state.process_cov)
    cov += problem.prior.initial_var * np.kron(np.diag(problem.first * 1.0), np.eye(d))
    design = np.kron(np.eye(n), posterior.loading)
    return difference.T @ np.linalg.solve(cov, difference) + design.T * rates.ravel() @ design


def test_tridiagonal_algebra_equals_dense(graph):
    problem = graph.spec.problem
    posterior = PathPosterior(problem, problem.parameters(graph.draw_state()))
    x, factor = posterior.mode(None)
    _, gradient, rates = posterior.evaluate(x)
    np.testing.assert_allclose(gradient, 0.0, atol=1e-7)
    factor, precision, v = (
        posterior.factor(rates),
        dense_precision(posterior, rates),
        RNG.normal(size=x.shape),
    )
    lower = np.linalg.cholesky(precision)
    np.testing.assert_allclose(factor.whiten(v).ravel(), np.linalg.solve(lower, v.ravel()))
    np.testing.assert_allclose(factor.colour(v).ravel(), np.linalg.solve(lower.T, v.ravel()))
    np.testing.assert_allclose(factor.unwhiten(v).ravel(), lower.T @ v.ravel())
    np.testing.assert_allclose(factor.half_log_determinants().sum(), np.log(np.diag(lower)).sum())
    cov, lagged = factor.covariances()
    dense = np.linalg.inv(precision).reshape(8, 4, 8, 4)
    np.testing.assert_allclose(cov, np.einsum("tatb->tab", dense), atol=1e-12)
    np.testing.assert_allclose(lagged, np.einsum("tatb->ab", dense[1:, :, :-1]), atol=1e-12)


def test_bound_is_just_below_the_marginal_likelihood(graph):
    problem, state = graph.spec.problem, graph.draw_state()
    posterior = PathPosterior(problem, problem.parameters(state))
    paths, bound = posterior.gaussian(None, 1e-10)
    extra = problem.half_variances(state["loading"], paths.cov)
    rates = problem.rates(problem.log_rates(posterior.state, paths.mean) + extra)
    gaussian = stats.multivariate_normal(
        paths.mean.ravel(), np.linalg.inv(dense_precision(posterior, rates))
    )
    draws = gaussian.rvs(2000, random_state=0)
    joint = [graph.logp(state | {"latents": x.reshape(8, 4)}) for x in draws]
    weights = joint - gaussian.logpdf(draws) - log_prior(problem, posterior.state)
    ours = bound.sum() - gammaln(problem.counts + 1).sum()
    assert abs(ours - weights.mean()) < 4.5 * weights.std() / np.sqrt(2000)
    assert 0 < logsumexp(weights) - np.log(2000) - weights.mean() < 0.5


@pytest.mark.parametrize("noise", NOISES)
def test_joint_move_has_the_graphs_density_and_its_gradient(noise):
    graph = Graph(build(noise, lengths=(105, 1, 0, 3)))  # long enough for bins to share nodes
    problem, state = graph.spec.problem, graph.draw_state()
    reference, moving = graph.spec.sampler("gibbs").reference, velocity_blocks(problem) >= 0
    trajectory = Trajectory(problem, problem.parameters(state), state["latents"], reference)

    def whitened_logp(parameters, x):
        """The graph's density, with the Jacobian from the whitened latents."""
        other = Trajectory(problem, parameters, x, reference)
        prior = PathPosterior(problem, parameters).prior
        factor = prior.factor(other.information.copy(), *problem.shared_nodes)
        return (
            graph.logp(problem.named(parameters) | {"latents": x})
            - factor.half_log_determinants().sum()
        )

    before = trajectory.evaluate(trajectory.start)[0]
    velocity = 0.05 * RNG.normal(size=moving.shape) * moving
    point = trajectory.drift(trajectory.start, velocity)
    after, force, x = trajectory.evaluate(point)
    change = whitened_logp(*trajectory.finish(point, x)) - whitened_logp(
        trajectory.state, trajectory.x
    )
    jacobian = (problem.cluster_sizes - 2) @ np.linalg.slogdet(diagonal_blocks(point.change, 2))[1]
    np.testing.assert_allclose(after - before, change + jacobian, atol=1e-8)
    up, down = (
        trajectory.evaluate(trajectory.drift(point, h * velocity))[0] for h in (1e-5, -1e-5)
    )
    np.testing.assert_allclose((up - down) / 2e-5, np.vdot(force, velocity), rtol=1e-6)
    # Reversibility: the way back is found from the new state alone.
    back = Trajectory(problem, *trajectory.finish(point, x), reference)
    back.evaluate(back.start)
    home = back.drift(back.start, -velocity)
    parameters, x = back.finish(home, back.evaluate(home)[2])
    for ours, theirs in zip((*parameters, x), (*trajectory.state, trajectory.x), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_optimisers_climb(graph):
    assert_climbs(graph.model, "icm", graph.logp, steps=10)
    for method in ("icm", "em"):
        ascent = graph.spec.ascent(method)
        vectors = [ascent.pack(ascent.start(RNG))]
        direction = RNG.normal(size=vectors[0].shape)
        up, down = (ascent.objective(vectors[0] + h * direction) for h in (1e-3, -1e-3))
        np.testing.assert_allclose(
            (up - down) / 2e-3, ascent.gradient(vectors[0]) @ direction, rtol=2e-3
        )
        for _ in range(10):
            vectors.append(ascent.step(vectors[-1]))
        assert (np.diff([ascent.objective(vector) for vector in vectors]) > 0).all()


def test_alignment_leaves_the_density_alone(graph):
    states = [graph.draw_state() for _ in range(6)]
    draws = {name: np.array([[state[name] for state in states]]) for name in graph.names}
    aligned = graph.spec.align(draws, 1)
    assert not np.allclose(aligned["loading"], draws["loading"])
    for t, state in enumerate(states):
        np.testing.assert_allclose(
            graph.logp({k: a[0, t] for k, a in aligned.items()}), graph.logp(state)
        )


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
def test_sweep_passes_geweke(noise):
    assert_passes_geweke(build(noise), sweep_transition(sweeps=1), chains=1200, rounds=3)


def alone(update):
    def transition(spec, state, rng):
        chain = spec.sampler("gibbs").chain(state, rng, 0)
        update(chain)
        return spec.problem.named(chain.state) | {"latents": chain.x}

    return transition


def only_basis(chain):
    for _ in range(3):
        chain.state, (chain.x, *_) = change_basis(
            chain.rng, chain.problem, chain.state, Paths(chain.x), True
        )


def only_joint(chain):
    chain.joint_step.value = 0.35
    chain.update_jointly(False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("update", "noise"),
    [
        (only_basis, "diagonal"),
        (only_basis, "full"),
        (only_joint, "diagonal"),
        (only_joint, "full"),
    ],
)
def test_move_passes_geweke_alone(update, noise):
    assert_passes_geweke(build(noise), alone(update), chains=2000, rounds=1)


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
def test_agrees_with_nuts(noise):
    assert_agrees_with_nuts(build(noise, lengths=(12, 1, 0, 7)), draws=1200, target_accept=0.9)


def test_working_in_pieces_changes_nothing(monkeypatch):
    def gradient():
        ascent = Graph(build("block")).spec.ascent("em")
        return len(ascent.problem.pieces), ascent.gradient(ascent.pack(ascent.start(None)))

    whole = gradient()
    monkeypatch.setattr("latentzoo.samplers.poisson.problem._PIECE", 10)
    pieces = gradient()
    assert whole[0] == 1 < pieces[0]
    np.testing.assert_allclose(pieces[1], whole[1], atol=1e-3)
