"""The Poisson kernels against the graph and against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from harness import Graph, assert_climbs, assert_conditional
from latentzoo.samplers.poisson.blocks import dynamics, effects, slide
from latentzoo.samplers.poisson.blocks.basis_moves import shift_conditional
from latentzoo.samplers.poisson.blocks.latent_effects import Division, LatentEffects
from latentzoo.samplers.poisson.blocks.neurons import Dispersions, Regressions
from latentzoo.samplers.poisson.clusters.dynamics_move import DynamicsSystem, velocity_blocks
from latentzoo.samplers.poisson.density import log_prior
from latentzoo.samplers.poisson.paths import PathPosterior
from latentzoo.samplers.poisson.records import Paths
from latentzoo.samplers.poisson.updates import present
from poisson_cases import CASES, OPTIONS, PRIOR, SINGLE_PRECISION, build, log_whitening

RNG = np.random.default_rng(0)


@pytest.fixture(scope="module", params=CASES)
def graph(request):
    return Graph(build(*CASES[request.param]))


def logp_at(graph, parameters, x):
    return graph.logp(graph.spec.problem.named(parameters) | {"latents": x})


def test_conditionals_match_the_graph(graph):
    problem = graph.spec.problem

    def blocks(state):
        now = problem.parameters(state)
        moments = dynamics.transition_moments(problem, Paths(state["latents"]))
        coef = np.column_stack([now.drift, now.dynamics])
        for block in problem.noise_blocks:
            terms = (moments, dynamics.row_prior(problem), block.start)
            yield terms, coef[block], now.process_cov[block, block].copy()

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

    def by_neuron(kind):
        def claimed(state):
            block = kind(problem, problem.parameters(state), Paths(state["latents"]))
            return block.value(block.beta).sum()

        return claimed

    def latents(state):
        return PathPosterior(problem, problem.parameters(state)).evaluate(state["latents"])[0].sum()

    def dispersions(state):
        return by_neuron(Dispersions)(state) - np.log(state["dispersion"]).sum()

    def variances(state):
        df, scale = effects.variance_conditional(problem, problem.parameters(state))
        return stats.invgamma(df / 2, scale=scale / 2).logpdf(state["evoked_var"]).sum()

    def through(state):
        now = problem.parameters(state)
        return LatentEffects(problem, now, Paths(state["latents"])).evaluate(now.latent_effects)[0]

    for names, claimed in [
        (["drift", "dynamics"], coefficients),
        (["process_cov", "shared_process_cov"], noise),
        (["initial_mean"], initial),
        (["baseline", "loading", "shared_loading"], by_neuron(Regressions)),
        (["baseline", "coef", "evoked_weight"], by_neuron(effects.Effects)),
        (["latents"], latents),
        (["dispersion"], dispersions),
        (["evoked_var"], variances),
        (["evoked_latent"], through),
    ]:
        if block := present(problem, *names):
            assert_conditional(graph, block, claimed)


def test_moves_that_change_no_rate_match_the_graph(graph):
    problem, named = graph.spec.problem, graph.draw_state()
    state, x, shift = problem.parameters(named), named["latents"], RNG.normal(size=problem.size)
    before = graph.logp(named)
    np.testing.assert_allclose(
        PathPosterior(problem, state).log_joint(x) + log_prior(problem, state),
        before + problem.data.log_factorials.sum(),
    )
    precision, linear = shift_conditional(problem, state)
    moved = state._replace(
        initial_mean=state.initial_mean + shift,
        drift=state.drift + shift - state.dynamics @ shift,
        baseline=state.baseline - problem.spread(state.loading) @ shift,
    )
    claimed = linear @ shift - 0.5 * shift @ precision @ shift
    np.testing.assert_allclose(logp_at(graph, moved, x + shift) - before, claimed, atol=1e-8)

    for group in range(len(problem.design.groups)):
        grams, blocks, linear = slide.slide_conditional(problem, state, Paths(x), group)
        precision, amounts = sum(map(np.kron, grams, blocks)), RNG.normal(size=linear.shape)
        claimed = np.vdot(linear, amounts) - 0.5 * amounts.ravel() @ precision @ amounts.ravel()
        change = logp_at(graph, *slide.slid(problem, state, x, group, amounts)) - before
        np.testing.assert_allclose(change, claimed, atol=1e-8)

    if problem.design.terms:
        division = Division(problem, problem.folded(state))
        moved = division.draw(RNG)
        new, old = (division.log_density(s.latent_effects) for s in (moved, state))
        np.testing.assert_allclose(logp_at(graph, moved, x) - before, new - old, atol=1e-8)


def dense_precision(posterior, weights):
    """Minus the Hessian of the latents' log density, from the model's definition."""
    problem, state, first = posterior.problem, posterior.state, posterior.problem.data.first
    n, d = problem.n, problem.size
    difference = np.eye(n * d) - np.kron(np.diag(~first[1:] * 1.0, -1), state.dynamics)
    cov = np.kron(np.diag(~first * 1.0), state.process_cov)
    cov += problem.prior.initial_var * np.kron(np.diag(first * 1.0), np.eye(d))
    design = np.kron(np.eye(n), problem.spread(state.loading))
    return difference.T @ np.linalg.solve(cov, difference) + design.T * weights.ravel() @ design


@pytest.mark.filterwarnings("ignore:`n_latents` is 2")
@pytest.mark.parametrize("options", [(), OPTIONS], ids=["plain", "all"])
@pytest.mark.parametrize("clusters", ["babab", "abcde", "abcdefghi"])  # one to three vectors wide
def test_tridiagonal_algebra_equals_dense(options, clusters):
    prior = replace(PRIOR, baseline_mean=0.5, dynamics_var=0.01)
    graph = Graph(build("full", options, prior=replace(prior, process_df=30.0), clusters=clusters))
    problem = graph.spec.problem
    posterior = PathPosterior(problem, problem.parameters(graph.draw_state()))
    x = posterior.mode(None)
    np.testing.assert_allclose(posterior.evaluate(x)[1], 0.0, atol=1e-7)
    weights = problem.derivatives(posterior.state, problem.log_rates(posterior.state, x))[1]
    factor, v = posterior.factor(weights), RNG.normal(size=x.shape)
    lower = np.linalg.cholesky(dense_precision(posterior, weights))
    np.testing.assert_allclose(factor.whiten(v).ravel(), np.linalg.solve(lower, v.ravel()))
    np.testing.assert_allclose(factor.colour(v).ravel(), np.linalg.solve(lower.T, v.ravel()))
    np.testing.assert_allclose(factor.unwhiten(v).ravel(), lower.T @ v.ravel())
    np.testing.assert_allclose(factor.half_log_determinants().sum(), np.log(np.diag(lower)).sum())
    if options:
        return
    paths, d = posterior.gaussian(None, 1e-16)[0], problem.size
    log_means = problem.log_rates(posterior.state, paths.mean)
    log_means += problem.half_variances(posterior.state, paths)
    precision = dense_precision(posterior, problem.derivatives(posterior.state, log_means)[1])
    dense, close = np.linalg.inv(precision).reshape(8, d, 8, d), {"atol": 2e-6}
    each, old = np.einsum("tatb->tab", dense), np.flatnonzero(problem.data.continues)
    both = sum(dense[t : t + 2, :, t : t + 2].reshape(2 * d, 2 * d) for t in old)
    np.testing.assert_allclose(paths.spread.entries, each[:, *problem.pairs], **close)
    np.testing.assert_allclose(paths.spread.transitions, both, **close)
    np.testing.assert_allclose(paths.spread.opening, each[[0, 4, 5]].sum(axis=0), **close)
    np.testing.assert_allclose(paths.spread.ends, each[[3, 4, 7]], **close)


def importance_weights(graph, count=2000):
    """Return the bound, and log weights of the Gaussian at the rates that it was made for."""
    problem, named = graph.spec.problem, graph.draw_state()
    state = problem.parameters(named)
    posterior = PathPosterior(problem, state)
    paths, bound = posterior.gaussian(None, 1e-10)
    factor, white = posterior.factor_at(paths), RNG.normal(size=(count, *paths.mean.shape))
    draws = [paths.mean + factor.colour(noise) for noise in white]
    proposal = stats.norm.logpdf(white).sum(axis=(1, 2)) + factor.half_log_determinants().sum()
    joint = np.array([posterior.log_joint(x) for x in draws]) - problem.data.log_factorials.sum()
    expected = graph.logp(named | {"latents": draws[0]}) - log_prior(problem, state)
    np.testing.assert_allclose(joint[0], expected)
    return bound.sum() + problem.bin_constants(state).sum(), joint - proposal


def test_bound_is_just_below_the_marginal_likelihood(graph):
    ours, weights = importance_weights(graph)
    marginal = logsumexp(weights) - np.log(len(weights))
    assert 0 < marginal - weights.mean() < 0.5
    if graph.spec.problem.dispersed:  # its average over the Gaussian is itself a bound
        assert 0 < marginal - ours < 0.5
    else:
        assert abs(ours - weights.mean()) < 4.5 * weights.std() / np.sqrt(len(weights))


@pytest.mark.parametrize("case", ["diagonal", "block", "full", "all-diagonal", "all-full"])
def test_dynamics_move_has_the_graphs_density_and_its_gradient(case):
    graph = Graph(build(*CASES[case], lengths=(105, 1, 0, 3)))  # bins share nodes
    problem, state = graph.spec.problem, graph.draw_state()
    while np.abs(np.linalg.eigvals(state["dynamics"])).max() > 1:  # whose rates would overflow
        state = graph.draw_state()
    reference, moving = graph.spec.sampler("gibbs").reference, velocity_blocks(problem) >= 0
    scales = moving * RNG.uniform(0.5, 2.0, moving.shape)
    trajectory = DynamicsSystem(
        problem, problem.parameters(state), state["latents"], reference, scales
    )

    def whitened_logp(parameters, x):
        """The graph's density, with the Jacobian from the whitened latents."""
        return logp_at(graph, parameters, x) - log_whitening(
            problem, reference.evidence, parameters
        )

    before = trajectory.evaluate(trajectory.start)[0]
    velocity = 0.05 * RNG.normal(size=moving.shape) * moving
    point = trajectory.drift(trajectory.start, velocity, 1.0)[0]
    after, force, x = trajectory.evaluate(point)
    change = whitened_logp(*trajectory.finish(point, x)) - whitened_logp(
        trajectory.state, trajectory.x
    )
    powers = problem.loaders - 2 - len(trajectory.state.latent_effects)
    jacobian = powers @ np.log(np.diag(point.change))
    np.testing.assert_allclose(after - before, change + jacobian, atol=1e-8)
    up, down = (
        trajectory.evaluate(trajectory.drift(point, velocity, h)[0])[0] for h in (1e-5, -1e-5)
    )
    np.testing.assert_allclose((up - down) / 2e-5, np.vdot(force, velocity), rtol=SINGLE_PRECISION)
    # Reversibility: the way back is found from the new state alone.
    back = DynamicsSystem(problem, *trajectory.finish(point, x), reference, scales)
    back.evaluate(back.start)
    home = back.drift(back.start, -velocity, 1.0)[0]
    parameters, x = back.finish(home, back.evaluate(home)[2])
    for ours, theirs in zip(parameters, trajectory.state, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    np.testing.assert_allclose(x, trajectory.x, atol=1e-6)  # their mean has single precision


def test_optimisers_climb(graph):
    assert_climbs(graph.model, "icm", graph.logp, steps=10)
    for method in ("icm", "em"):
        ascent = graph.spec.ascent(method)
        vectors = [ascent.pack(ascent.start(RNG))]
        for _ in range(10):
            vectors.append(ascent.step(vectors[-1]))
        assert (np.diff([ascent.objective(vector) for vector in vectors]) > 0).all()
        for vector in (vectors[0], vectors[1]):
            direction = RNG.normal(size=vector.shape)
            # Five points, since three leave an error that a slope near zero cannot hide.
            heights = [ascent.objective(vector + h * 1e-3 * direction) for h in (-2, -1, 1, 2)]
            slope = ascent.gradient(vector) @ direction
            np.testing.assert_allclose(np.dot([1, -8, 8, -1], heights) / 12e-3, slope, rtol=2e-3)


def test_alignment_leaves_the_density_alone(graph):
    states = [graph.draw_state() for _ in range(6)]
    draws = {name: np.array([[state[name] for state in states]]) for name in graph.names}
    aligned = graph.spec.align(draws, 1)
    assert not np.allclose(aligned["loading"], draws["loading"])
    for t, state in enumerate(states):
        np.testing.assert_allclose(
            graph.logp({k: a[0, t] for k, a in aligned.items()}), graph.logp(state)
        )


@pytest.mark.parametrize("case", ["block", "all-diagonal"])
def test_working_in_pieces_changes_nothing(monkeypatch, case):
    def gradient():
        ascent = Graph(build(*CASES[case])).spec.ascent("em")
        return len(ascent.problem.data.pieces), ascent.gradient(ascent.pack(ascent.start(None)))

    whole = gradient()
    monkeypatch.setattr("latentzoo.samplers.poisson.recording._PIECE", 10)
    pieces = gradient()
    assert whole[0] == 1 < pieces[0]
    np.testing.assert_allclose(pieces[1], whole[1], atol=1e-9)
