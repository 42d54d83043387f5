"""Each conditional and each optimiser against the graph, for every option."""

import numpy as np
import pytest
from scipy import stats

from harness import Graph, assert_climbs, assert_conditional
from latentzoo.samplers.linear import parameters
from latentzoo.samplers.linear.records import BY_CHANNEL, CONJUGATE
from latentzoo.samplers.moves.factor_table.latents import noise_precision, update_latents
from latentzoo.samplers.moves.factor_table.rows import MEAN, private_copy
from latentzoo.samplers.moves.gaussian import response_conditional
from linear_cases import CASES, build, quick_fit

RNG = np.random.default_rng(0)


def gaussian_logp(value, factor, mean=None, linear=None):
    precision = factor @ factor.T
    mean = np.linalg.solve(precision, linear) if mean is None else mean
    return stats.multivariate_normal(mean, np.linalg.inv(precision)).logpdf(value)


class Claims:
    """The log densities of the distributions that the kernels draw from."""

    def __init__(self, problem):
        self.problem, self.prior, self.full = problem, problem.prior, problem.prior.full_noise
        self.q = problem.design.shape[1]

    def rows(self, state):
        rows, order = self.problem.plain
        rows = private_copy(rows, self.full)
        if "latents" in state:
            rows.design[:, self.q :] = state["latents"][order]
        if "completed" in state:
            rows.data[:] = state["completed"][order]
        return rows, self.problem.parameters(state)

    def latents(self, state):
        rows, now = self.rows(state)
        value, precision = rows.design[:, self.q :].copy(), noise_precision(now.noise, self.full)
        factors, _ = update_latents(RNG, rows, now, precision, self.full, MEAN)
        factors = np.repeat(factors, rows.filled, axis=0)
        return sum(map(gaussian_logp, value, factors, rows.design[:, self.q :]))

    def noise(self, state, coef=None):
        rows, now = self.rows(state)
        df, scale = parameters.noise_conditional(
            rows, self.prior, now.coef if coef is None else coef
        )
        if self.full:
            return stats.invwishart(df[0], scale).logpdf(now.noise)
        terms = stats.invgamma(df / 2, scale=scale[:, 0] / 2).logpdf(now.noise[:, 0])
        return terms[0] if self.prior.shared_noise else terms.sum()

    def conjugate(self, state):
        rows, now = self.rows(state)
        mean, factors = parameters.conjugate_conditional(RNG, rows, self.prior)
        if self.full:
            spread = np.linalg.inv(factors[0] @ factors[0].T)
            return self.noise(state, mean) + stats.matrix_normal(mean, now.noise, spread).logpdf(
                now.coef
            )
        factors = factors / np.sqrt(now.noise)[:, :, None]
        return self.noise(state, mean) + sum(map(gaussian_logp, now.coef, factors, mean))

    def coefficients(self, state):
        rows, now = self.rows(state)
        if self.prior.structure != BY_CHANNEL:
            factor, linear = parameters.dense_conditional(rows, self.prior, now.noise)
            return gaussian_logp(now.coef.ravel(), factor, linear=linear)
        grams, total = parameters.channel_grams(rows, False), 0.0
        for j, moment in enumerate(rows.data.T @ rows.design):
            terms = (now.noise[j, 0], self.prior.coef_precision[j], self.prior.coef_mean[j])
            precision, linear = out = np.empty(grams.shape[1:]), np.empty(len(moment))
            response_conditional(grams[j % len(grams)], moment, *terms, out)
            total += gaussian_logp(now.coef[j], np.linalg.cholesky(precision), linear=linear)
        return total

    def source_cov(self, state):
        rows, now = self.rows(state)
        conditional = parameters.source_cov_conditional(rows, self.prior)
        return stats.invwishart(*conditional).logpdf(now.source_cov)


def moments(problem, state, latents=None):
    """Return the mean and covariance of the rows, given the latents or else over them."""
    now, q = problem.parameters(state), problem.design.shape[1]
    cov = now.noise if problem.prior.full_noise else np.diag(now.noise[:, 0])
    loading = now.coef[:, q:]
    if latents is None:
        latents, cov = problem.source_mean, cov + loading @ now.source_cov @ loading.T
    return np.hstack([problem.design, latents]) @ now.coef.T, cov


def dense_log_likelihood(data, mean, cov):
    return sum(
        stats.multivariate_normal(mu[seen], cov[np.ix_(seen, seen)]).logpdf(row[seen])
        for row, mu, seen in zip(data, mean, ~np.isnan(data), strict=True)
        if seen.any()
    )


def marginal_objective(graph, state):
    """Swap the graph's terms for latents and data with the dense marginal likelihood."""
    problem = graph.spec.problem
    if "latents" not in state:
        return graph.logp(state)
    data, latents = problem.data, state["latents"]
    source_cov = problem.parameters(state).source_cov
    given = dense_log_likelihood(data, *moments(problem, state, latents))
    given += dense_log_likelihood(latents, problem.source_mean, source_cov)
    return graph.logp(state) - given + dense_log_likelihood(data, *moments(problem, state))


@pytest.mark.parametrize("case", CASES, ids=str)
def test_kernels_match_the_graph(case):
    model = build(case)
    graph = Graph(model)
    problem = graph.spec.problem
    claims, noise = Claims(problem), problem.noise_name
    coef = [name for name in ("coef", "loading") if name in graph.names]

    def given_imputed(claim):
        """Under full noise the blocks condition on imputed entries; divide their density out."""
        if not (case.gaps and case.noise == "full"):
            return claim
        completed = np.where(np.isnan(problem.data), 0.3, problem.data)

        def marginal(state):
            fitted = moments(problem, state, state.get("latents", problem.source_mean))
            imputed = dense_log_likelihood(completed, *fitted)
            imputed -= dense_log_likelihood(problem.data, *fitted)
            return claim(state | {"completed": completed}) - imputed

        return marginal

    if "latents" in graph.names:
        assert_conditional(graph, ["latents"], claims.latents)
    if "source_cov" in graph.names:
        assert_conditional(graph, ["source_cov"], claims.source_cov)
    if problem.prior.structure == CONJUGATE:
        assert_conditional(graph, [*coef, noise], given_imputed(claims.conjugate))
    else:
        assert_conditional(graph, coef, given_imputed(claims.coefficients))
        assert_conditional(graph, [noise], given_imputed(claims.noise))

    assert_climbs(model, "icm", graph.logp, steps=8)
    assert_climbs(model, "em", lambda state: marginal_objective(graph, state), steps=8)


@pytest.mark.filterwarnings("ignore:The joint mode is degenerate")
@pytest.mark.parametrize("case", CASES[::3], ids=str)
@pytest.mark.parametrize("method", ["icm", "em"])
def test_optimisers_stop_where_the_gradient_vanishes(case, method):
    model = build(case)
    ascent = Graph(model).spec.ascent(method)
    idata = quick_fit(model, method, align=False)
    assert np.diff(idata.sample_stats["objective"].to_numpy().ravel()).min() > -1e-9
    vector = ascent.pack({name: a.to_numpy()[0, 0] for name, a in idata.posterior.items()})
    steps = 1e-5 * np.eye(len(vector))
    slope = [(ascent.objective(vector + h) - ascent.objective(vector - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(slope, 0.0, atol=1e-5)


def test_harness_notices_a_wrong_degree_of_freedom():
    graph = Graph(build(next(case for case in CASES if case.kind == "sources")))
    claims = Claims(graph.spec.problem)
    claims.prior = claims.prior._replace(source_df=claims.prior.source_df + 1)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_conditional(graph, ["source_cov"], claims.source_cov)
