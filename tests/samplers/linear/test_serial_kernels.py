"""The linear family's options against the graph and against dense algebra."""

import numpy as np
import pytest
from scipy import sparse, stats

import latentzoo as lz
from harness import (
    GewekeFailure,
    Graph,
    assert_agrees_with_nuts,
    assert_climbs,
    assert_conditional,
    assert_passes_geweke,
    sweep_transition,
)
from latentzoo.samplers.kernels.banded import from_band
from latentzoo.samplers.linear.serial import basis_moves, coefficients, sources
from latentzoo.samplers.linear.serial.latents import Hidden
from latentzoo.samplers.linear.serial.sparse_band import sandwich_band
from latentzoo.samplers.moves.augmentation import student_conditional
from linear_cases import quick_fit, random_cov

# One prior serves every option here.
pytestmark = pytest.mark.filterwarnings("ignore:`prior` sets .* options that this model does not")

N, DELAYS = 7, [[0, 1], [2, 0], [1, 1]]
KNOWN = 0.5 * np.eye(N) + 0.5 * random_cov(np.random.default_rng(0), N)
OPTIONS = {
    "delays": {"delays": DELAYS, "covariate_delays": [1, 0, 2]},
    "independent": {"varying": "independent"},
    "independent-delays": {"varying": "independent", "delays": DELAYS},
    "walk": {"varying": "random_walk", "builder": lz.regression},
    "walk-delays-ar1": {"varying": "random_walk", "delays": DELAYS, "row_correlation": "ar1"},
    "walk-intraclass": {
        "varying": "random_walk",
        "row_correlation": "intraclass",
        "builder": lz.regression,
    },
    "ar1": {"row_correlation": "ar1", "builder": lz.factor_analysis},
    "book-priors": {"row_correlation": "ar1", "source_row_correlation": "intraclass", "guess": 0.3},
    "intraclass": {"row_correlation": "intraclass"},
    "known": {"row_correlation": KNOWN, "source_row_correlation": None, "trials": False},
    "unstructured": {
        "row_correlation": "unstructured",
        "source_row_correlation": "unstructured",
        "trials": False,
    },
    "student": {"sources": "student"},
    "student-delays-ar1": {"sources": "student", "delays": DELAYS, "row_correlation": "ar1"},
    "autoregressive": {"sources": "autoregressive"},
}
FORMS = [
    ("diagonal", "conjugate"),
    ("full", "conjugate"),
    ("diagonal", "by_channel"),
    ("full", "dense"),
]
RNG = np.random.default_rng(0)


def build(name, noise, form, isotropic=False, **other_prior):
    """Three channels in two trials, with gaps, a covariate and an informative prior."""
    rng, options = np.random.default_rng(1), dict(OPTIONS[name])
    builder = options.pop("builder", lz.source_separation)
    m, data = 0 if builder is lz.regression else 2, rng.normal(size=(N, 3))
    data[1, 2] = data[5, :2] = np.nan
    k = 2 + m
    covs = {"conjugate": random_cov(rng, k), "dense": random_cov(rng, 3 * k)}
    fields = {
        "coef_mean": 0.5 * rng.normal(size=(N, 3, k) if name == "independent" else (3, k)),
        "coef_cov": covs.get(form, np.array([random_cov(rng, k) for _ in range(3)])),
        "noise_scale": 3 * random_cov(rng, 3) + np.eye(3),
        "noise_df": 8.0,
        "step_df": 8.0,
        "step_scale": 1.0,
        "rho_beta": (4.0, 3.0),
        "rho_guess": options.pop("guess", None),
        "student_df": 6.0,
        "ar_var": 0.1,
    }
    if isotropic:
        fields |= {"coef_mean": 0.0, "coef_cov": 1.0}
    if builder is lz.source_separation:
        options["source_mean"] = None if isotropic else rng.normal(size=(N, 2))
        fields |= {} if "sources" in options else {"source_df": 8.0, "source_scale": 5.0}
    fields |= other_prior
    data = [data[:4], data[4:]] if options.pop("trials", True) else data
    options |= {"covariates": rng.normal(size=N), "noise": noise, "prior": lz.LinearPrior(**fields)}
    return builder(data, *[m] * bool(m), **options)


def quadratic(gaussian, value):
    """The log density that a Gaussian's draws have, read from the map that makes them."""
    root = np.array([gaussian._colour(unit) for unit in np.eye(len(value))])
    np.testing.assert_allclose(-2 * np.linalg.slogdet(root)[1], gaussian.log_determinants.sum())
    return stats.multivariate_normal(gaussian.mean, root.T @ root).logpdf(value)


class Claims:
    """The log densities of the distributions that the kernels draw from."""

    def __init__(self, problem):
        self.problem = problem

    def hidden(self, state):
        problem, weights, auxiliary = self.problem, None, 0.0
        if problem.options.sources == "student":  # p(S) = p(S, weights) / p(weights | S)
            weights = np.linspace(0.5, 2.0, 2 * N).reshape(N, 2)
            shape, rate = student_conditional(
                problem.options.student_df, problem.innovations(state)
            )
            auxiliary = stats.gamma(shape, scale=1 / rate).logpdf(weights).sum()
        value = np.append(state.get("latents", []), state["missing"])
        return quadratic(Hidden(problem, state, weights).gaussian, value) - auxiliary

    def coefficients(self, state):
        gaussian = coefficients.coef_conditional(self.problem, state)
        value = self.problem.coefficients(state).ravel()
        if self.problem.varies:
            return quadratic(gaussian, value)
        offset = (value - gaussian.mean).reshape(len(gaussian.precision), -1, 1)
        return 0.5 * (
            np.linalg.slogdet(gaussian.precision)[1].sum()
            - np.vdot(offset, gaussian.precision @ offset)
        )

    def noise(self, state, collapsed=False):
        df, scale = coefficients.noise_conditional(self.problem, state, collapsed)
        if "noise_cov" in state:
            return stats.invwishart(df[0], scale).logpdf(state["noise_cov"])
        return stats.invgamma(df / 2, scale=np.diag(scale) / 2).logpdf(state["noise_var"]).sum()

    def collapsed(self, state):
        mean = coefficients.coef_conditional(self.problem, state).mean
        return self.noise(self.problem.with_coefficients(state, mean), True) + self.coefficients(
            state
        )

    def steps(self, state):
        df, scale = coefficients.step_conditional(self.problem, state)
        return stats.invgamma(df / 2, scale=scale / 2).logpdf(state["step_var"]).sum()

    def steps_and_walk(self, state):
        marginal = coefficients.Changing(self.problem, state).log_marginal()
        return (
            marginal
            + stats.invgamma(4, scale=0.5).logpdf(state["step_var"]).sum()
            + self.coefficients(state)
        )

    def source_cov(self, state):
        return stats.invwishart(*sources.source_cov_conditional(self.problem, state)).logpdf(
            state["source_cov"]
        )

    def ar_coef(self, state):
        grams, moments, _, prior = sources.autoregressions(self.problem, state)
        value = state["ar_coef"]
        return np.vdot(moments, value) - 0.5 * np.einsum("ca,cab,cb->", value, grams + prior, value)

    def rows(self, name, state):
        rows, white = (
            self.problem.unknown_rows[name],
            sources.whitened_columns(self.problem, state, name),
        )
        if rows.kind != "unstructured":
            return rows.conditional(self.problem.trials, white)(float(state[name]))
        return stats.invwishart(
            rows.settings[0] + white.shape[1], rows.matrix + white @ white.T
        ).logpdf(state[name])


def cases():
    """Every option under each prior; two of the four pairings of noise and prior are slow."""
    for i, name in enumerate(OPTIONS):
        for j, form in enumerate(FORMS):
            yield pytest.param(
                name, *form, marks=[] if j in {i % 2, 3 - i % 2} else [pytest.mark.slow]
            )


@pytest.mark.parametrize(("name", "noise", "form"), list(cases()))
def test_kernels_match_the_graph(name, noise, form):
    graph = Graph(build(name, noise, form))
    problem = graph.spec.serial
    claims, noise = Claims(problem), problem.plain.noise_name
    coef = [name for name in ("coef", "loading") if name in graph.names]
    blocks = [(coef, claims.coefficients), ([noise], claims.noise)]
    blocks += [([*coef, noise], claims.collapsed)] * coefficients.can_collapse(problem)
    blocks += [(["step_var"], claims.steps), (["step_var", *coef], claims.steps_and_walk)]
    blocks += [(["source_cov"], claims.source_cov), (["ar_coef"], claims.ar_coef)]
    blocks += [
        ([row], lambda state, row=row: claims.rows(row, state)) for row in problem.unknown_rows
    ]
    for block, claimed in blocks:
        if block[0] in graph.names:
            assert_conditional(graph, block, claimed)
    first = graph.draw_state()
    second = first | {
        k: RNG.normal(size=first[k].shape) for k in first.keys() & {"latents", "missing"}
    }
    np.testing.assert_allclose(
        claims.hidden(second) - claims.hidden(first),
        graph.logp(second) - graph.logp(first),
        atol=1e-8,
    )
    if problem.options.sources != "student":  # the score is the likelihood over that block
        marginal = problem.log_likelihood(second) - claims.hidden(second)
        if problem.m:
            marginal += problem.log_source_prior(
                second, problem.rows(problem.options.source_rows, second)
            )
        np.testing.assert_allclose(Hidden(problem, first).log_marginals().sum(), marginal)
    target = basis_moves._target(problem, first) if problem.m else None
    for flow in basis_moves._flows(problem):
        moved = basis_moves.moved(problem, first, flow, 0.3)
        np.testing.assert_allclose(
            target(moved) - target(first), graph.logp(moved) - graph.logp(first), atol=1e-8
        )
    assert_climbs(graph.model, "icm", graph.logp, steps=5)


@pytest.mark.parametrize(
    "name", ["delays", "walk-delays-ar1", "intraclass", "student", "autoregressive"]
)
def test_alignment_leaves_the_density_alone(name):
    graph = Graph(build(name, "diagonal", "conjugate", isotropic=True))
    states = [graph.draw_state() for _ in range(6)]
    draws = {name: np.array([[state[name] for state in states]]) for name in graph.names}
    aligned = graph.spec.align(draws, 1)
    assert not np.allclose(aligned["loading"], draws["loading"])
    for t, state in enumerate(states):
        np.testing.assert_allclose(
            graph.logp({k: a[0, t] for k, a in aligned.items()}), graph.logp(state)
        )


@pytest.mark.filterwarnings("ignore:The joint mode is degenerate")
@pytest.mark.parametrize(
    "options",
    [
        {"delays": 0, "covariate_delays": 0},
        {"row_correlation": np.eye(55)},
        {"row_correlation": "ar1", "rho_beta": (1e9, 1e9)},
        {"varying": "random_walk", "step_df": 1e6, "step_scale": 1e-2},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_reduce_to_the_plain_model(options):
    core, covariate = lz.datasets.plankton(), np.linspace(-1, 1, 55)
    fields = {key: options[key] for key in options.keys() & {"rho_beta", "step_df", "step_scale"}}
    prior = lz.LinearPrior(
        coef_cov=1.0,
        conjugate=False,
        noise_df=30,
        noise_scale=30,
        source_df=30,
        source_scale=300,
        **fields,
    )

    def mode(**options):
        arguments = (core.data.iloc[:, :4], 2, covariate, core.source_mean.iloc[:, :2])
        model = lz.source_separation(*arguments, prior=prior, **options)
        return quick_fit(model, "icm", n_starts=1, tolerance=1e-4, max_iterations=300).posterior

    plain, ours = (
        mode(),
        mode(**{key: value for key, value in options.items() if key not in fields}),
    )
    for name in ("coef", "loading", "latents", "noise_var"):
        assert float(abs(ours[name] - plain[name]).max()) < 1e-3 * float(abs(plain[name]).max())


@pytest.mark.parametrize("density", [0.05, 0.3, 1.0])
def test_sandwich_band_is_the_dense_product(density):
    rng = np.random.default_rng(0)

    def thinned(*shape):
        return rng.normal(size=shape) * (rng.random(shape) < density)

    products = [(thinned(n * c, 9), thinned(n, n), thinned(c, c)) for n, c in [(5, 3), (4, 1)]]
    products = [(a, r + r.T + np.eye(len(r)), c + c.T + np.eye(len(c))) for a, r, c in products]
    order = rng.permutation(9)
    expected = sum(a.T @ np.kron(r, c) @ a for a, r, c in products)[np.ix_(order, order)]
    given = [(sparse.csr_array(a), sparse.csr_array(r), c) for a, r, c in products]
    assert expected.any()
    np.testing.assert_allclose(
        from_band(sandwich_band(given, np.argsort(order))), expected, atol=1e-12
    )


def assert_sweep_passes_geweke(name, **wrong_prior):
    form = FORMS[list(OPTIONS).index(name) % 4]
    model, sampled = build(name, *form), build(name, *form, **wrong_prior)
    assert_passes_geweke(model, sweep_transition(sweeps=1), sampled=sampled, chains=500, rounds=2)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_sweep_passes_geweke(name):
    assert_sweep_passes_geweke(name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("delays", {"source_scale": 7.5}),
        ("independent", {"noise_df": 11.0}),
        ("walk", {"step_scale": 1.5}),
        ("ar1", {"rho_beta": (3.0, 4.0)}),
        ("intraclass", {"rho_beta": (3.0, 4.0)}),
        ("student", {"student_df": 2.5}),
        ("autoregressive", {"ar_var": 0.2}),
    ],
    ids=lambda value: value if isinstance(value, str) else next(iter(value)),
)
def test_geweke_fails_under_a_wrong_prior(name, wrong):
    with pytest.raises(GewekeFailure):
        assert_sweep_passes_geweke(name, **wrong)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["intraclass", "walk-delays-ar1"])
def test_basis_moves_pass_geweke_alone(name):
    def transition(spec, state, rng):
        state = state | Hidden(spec.serial, state).values(rng)
        return basis_moves.change_basis(rng, spec.serial, state, True)

    assert_passes_geweke(
        build(name, "diagonal", "conjugate", True), transition, chains=1000, rounds=1
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["student-delays-ar1", "walk-intraclass"])
def test_agrees_with_nuts(name):
    model = build(name, "diagonal", "by_channel")
    assert_agrees_with_nuts(
        model, f"serial-{name}", draws=1000, options={"thin": 1}, target_accept=0.95
    )
