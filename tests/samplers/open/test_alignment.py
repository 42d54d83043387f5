"""Hand-written factor models are turned by their symmetries, by all of them and by nothing else."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import latentzoo as lz
from latentzoo.models.common.orientation import orient
from latentzoo.samplers.open.derived import Derived
from latentzoo.samplers.open.read.symmetry import symmetries
from linear_cases import quick_fit
from open_cases import EDITS

pytestmark = [
    pytest.mark.interpreted,
    pytest.mark.filterwarnings("ignore::latentzoo.ConvergenceWarning"),
]
N, FACTOR_OF = 40, np.array([0, 0, 0, 1, 1, 1, 2, 2])
RNG = np.random.default_rng(0)
SCORES = RNG.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), N)
Y = SCORES[:, FACTOR_OF] + 0.3 * RNG.normal(size=(N, 8))
PATTERN = np.eye(3)[FACTOR_OF]
SIGNS = [("sign", 1)] * 3
MODELS = {}
"""Each model's builder, and the kind and size of each symmetry."""


def has(expected):
    def register(mean):
        def build(unit=1.0):
            with pm.Model() as model:
                pm.Normal("y", unit * mean(), 0.3 * unit, observed=unit * Y)
            return model

        MODELS[mean.__name__] = build, expected
        return build

    return register


def correlated(**options):
    return pm.MvNormal("scores", np.zeros(3), shape=(N, 3), **options)


def independent():
    return pm.Normal("scores", shape=(N, 3))


def by_item(scores):
    return scores[:, FACTOR_OF] * pm.Normal("loading", shape=8)


def freely(scores, sd=1.0):
    return scores @ pm.Normal("loading", 0, sd, shape=(8, 3)).T


def root_of_cov():
    sds = pm.LogNormal.dist(0, 0.1, shape=3)
    return pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=sds, store_in_trace=False)


@has(SIGNS)
def inverse_wishart():
    return by_item(correlated(cov=lz.InverseWishart("cov", 20, np.diag([15.0, 16, 17]))))


@has(SIGNS)
def wishart_and_a_mask():
    scores = correlated(tau=pm.Wishart("precision", nu=20, V=np.diag([0.05, 0.06, 0.07])))
    return scores @ (PATTERN * pm.Normal("loading", shape=(8, 3))).T


@has(SIGNS)
def packed_root():
    return by_item(correlated(chol=root_of_cov()[0]))


@has(SIGNS)
def packed_root_not_centred():
    root, _, sds = root_of_cov()
    return by_item(independent() @ (root / sds[:, None]).T)


@has(SIGNS)
def correlation_matrix():
    return by_item(correlated(chol=pm.LKJCorr("root", n=3, eta=2)))


@has(SIGNS)
def correlations_one_by_one():
    a, b, c = (pm.Uniform(name, -0.45, 0.45) for name in "abc")
    return by_item(correlated(cov=pt.stacklists([[1.0, a, b], [a, 1.0, c], [b, c, 1.0]])))


@has(SIGNS)
def regressions_between_factors():
    first = pm.Normal("first", shape=N)
    second = pm.Normal("second", pm.Normal("path") * first)
    third = pm.Normal("third", pm.Normal("paths", shape=2) @ pt.stack([first, second]))
    return by_item(pt.stack([first, second, third], axis=1))


@has(SIGNS)
def correlations_from_betas():
    a, b, c = 0.9 * pm.Beta("betas", 2, 2, shape=3) - 0.45
    return by_item(correlated(cov=pt.stacklists([[1.0, a, b], [a, 1.0, c], [b, c, 1.0]])))


@has([("rotation", 2)])
def a_variable_for_each_factor():
    first, second = (pm.Normal(f"score{k}", shape=(N, 1)) for k in (1, 2))
    return first * pm.Normal("loading1", shape=8) + second * pm.Normal("loading2", shape=8)


@has([("sign", 1)])
def known_correlations():
    return by_item(correlated(cov=0.5 + 0.5 * np.eye(3)))


@has([("sign", 1)])
def a_prior_that_correlates_two():
    scale = 15 * np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    return by_item(correlated(cov=lz.InverseWishart("cov", 20, scale)))


@has([("sign", 1)] * 2)
def a_marker_item():
    loading = pt.concatenate([[1.0], pm.Normal("loading", shape=7)])
    return independent()[:, FACTOR_OF] * loading


@has([("sign", 1)] * 2)
def a_faint_prior_mean():
    return independent()[:, FACTOR_OF] * pm.Normal("loading", 1e-3 * np.eye(8)[7])


@has([("rotation", 3)])
def loadings_from_a_flat_vector():
    return independent() @ pm.Normal("loading", shape=24).reshape((3, 8))


@has([("rotation", 3)])
def free_with_a_covariance():
    return freely(correlated(cov=lz.InverseWishart("cov", 20, 15 * np.eye(3))))


@has([("rotation", 2), ("sign", 1)])
def one_wider_factor():
    return freely(independent(), np.array([1.0, 2.0, 1.0]))


@has([("swap", 3)])
def learned_relevance():
    return freely(independent(), pm.HalfNormal("relevance", shape=3))


@has([("swap", 3)])
def heavy_tailed_scores():
    return freely(pm.StudentT("scores", nu=4, shape=(N, 3)))


@has([])
def effects_with_no_data():
    return (pm.Normal("spread", 1, 1) * pm.Normal("z", shape=N + 5))[:N, None] * np.ones(8)


def flat_draws(posterior, model):
    arrays = {rv.name: posterior[rv.name].to_numpy() for rv in model.free_RVs}
    return {name: a.reshape(-1, *a.shape[2:]) for name, a in arrays.items()}


def found_in(graph, draws):
    found = symmetries(graph, {name: array[None] for name, array in draws.items()})
    return sorted((symmetry.kind, symmetry.size) for symmetry in found)


def random_draws(graph, count=8):
    rng = np.random.default_rng(0)
    states = [graph.random_state(rng) for _ in range(count)]
    return {name: np.array([state[name] for state in states]) for name in states[0]}


@pytest.mark.parametrize("name", MODELS)
def test_each_symmetry_is_found_and_keeps_every_draws_density(name):
    build, expected = MODELS[name]
    graph = Derived(build(), check=False).graph
    draws = random_draws(graph)
    assert found_in(graph, draws) == expected
    turned = orient(graph, {name: array[None] for name, array in draws.items()}).draws
    changed = any(not np.allclose(turned[name][0], draws[name]) for name in draws)
    assert changed == bool(expected)
    for at in range(8):
        before = graph({name: array[at] for name, array in draws.items()})
        after = graph({name: array[0, at] for name, array in turned.items()})
        assert after.sum() == pytest.approx(before.sum(), abs=1e-7)


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        ("outcome", [("rotation", 2)]),
        ("zeros", [("sign", 1)] * 2),
        ("own prior", [("swap", 2)]),
        ("known loadings", []),
    ],
)
def test_edited_builders_have_their_symmetries(edit, expected):
    graph = Derived(EDITS[edit](), check=False).graph
    assert found_in(graph, random_draws(graph)) == expected


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("name", ["a_faint_prior_mean", "one_wider_factor"])
def test_units_do_not_decide(name, unit):
    build, expected = MODELS[name]
    model = build(unit)
    posterior = quick_fit(model, draws=10, tune=10, chains=1, align=False).posterior
    assert found_in(Derived(model).graph, flat_draws(posterior, model)) == expected


@pytest.mark.parametrize("switch", ["indicator", "threshold"])
@pytest.mark.parametrize("breaks", ["sign", "rotation"])
def test_a_term_that_one_draw_in_a_thousand_has_is_seen(switch, breaks):
    with pm.Model() as model:
        knob = pm.Bernoulli("knob", 0.001) if switch == "indicator" else pm.Normal("knob")
        loading = pm.Normal("loading", 0, [1.0, 1.0], shape=(8, 2))
        scores = pm.Normal("scores", shape=(N, 2))
        pm.Normal("y", scores @ loading.T, observed=Y)
        part = loading[0].sum() if breaks == "sign" else loading[0, 0] ** 2
        pm.Potential("rare", (knob > 0.5) * part)
    graph = Derived(model, check=False).graph
    draws = {name: array.repeat(125, axis=0) for name, array in random_draws(graph).items()}
    draws["knob"][:] = 0
    assert found_in(graph, draws) == [("rotation", 2)]
    draws["knob"][333] = 1
    assert found_in(graph, draws) == [("sign", 1)] * 2 * (breaks == "rotation")


@pytest.mark.parametrize("name", ["inverse_wishart", "regressions_between_factors"])
def test_chains_of_correlated_factors_face_one_way(name):
    model, options = MODELS[name][0](), {"draws": 40, "tune": 60, "chains": 6, "cores": 1}
    raw, aligned = (quick_fit(model, align=align, thin=1, **options) for align in (False, True))
    assert (raw.attrs["aligned"], aligned.attrs["aligned"]) == (0, 1)
    signs = np.sign(raw.posterior["loading"].mean("draw").to_numpy())
    assert len(np.unique(signs * signs[:, :1], axis=0)) > 1
    assert (aligned.posterior["loading"].mean("draw") > 0.3).all()
    between = aligned.posterior["cov"][..., 0, 1] if "cov" in model else aligned.posterior["path"]
    assert (between.mean("draw") > 0).all()


def test_chains_that_still_differ_are_not_called_aligned():
    """These factors can swap places at a small cost, and a swap is then no symmetry."""
    with pm.Model() as model:
        scores = pm.StudentT("scores", nu=np.array([2.0, 2.1]), shape=(N, 2))
        pm.Normal("y", scores @ pm.Normal("loading", shape=(8, 2)).T, 0.3, observed=Y)
    graph, rng = Derived(model).graph, np.random.default_rng(0)
    one = graph.random_state(rng)
    draws = {k: a + 0.01 * rng.normal(size=(2, 20, *a.shape)) for k, a in one.items()}
    assert orient(graph, draws).aligned
    for array in draws.values():
        array[1] = array[1, ..., ::-1]
    assert not orient(graph, draws).aligned


def test_factors_that_wander_are_not_called_aligned():
    graph, rng = Derived(MODELS["one_wider_factor"][0]()).graph, np.random.default_rng(0)
    one = graph.random_state(rng)
    draws = {k: a + 0.05 * rng.normal(size=(2, 100, *a.shape)) for k, a in one.items()}
    assert orient(graph, draws).aligned
    with pm.Model() as model:
        scores = pm.Normal("scores", shape=(N, 3))
        pm.Normal("y", freely(scores, np.array([1.0, 1.01, 1.02])), 0.3, observed=Y)
    turns = stats.ortho_group.rvs(3, 200, random_state=rng).reshape(2, 100, 3, 3)
    assert not orient(Derived(model).graph, {k: a @ turns for k, a in draws.items()}).aligned


def test_a_model_with_no_symmetry_is_not_called_aligned():
    assert not quick_fit(effects_with_no_data(), draws=8, tune=0, chains=1).attrs["aligned"]
