"""Tiny hand-written models, one for each rule. Each takes its data, or None to leave ``y`` free."""

from functools import wraps

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.transform.optimization import freeze_dims_and_data

import latentzoo as lz
from harness.graph import INTERPRETED
from linear_cases import Case, simulate
from linear_cases import build as build_linear

RNG = np.random.default_rng(0)
N = 12
X = RNG.standard_normal((N, 2))
FIRST, SECOND = np.arange(N) % 3, np.arange(N) // 3
RULES = {}
"""Each model's builder, and words that the description of its sweep must contain."""


def rule(*words):
    def register(add):
        @wraps(add)
        def build(data):
            with pm.Model() as model:
                add(data)
            return model

        RULES[add.__name__] = build, words
        return build

    return register


def with_simulated_data(build, seed=0):
    return build(pm.draw(build(None)["y"], random_seed=seed, mode=INTERPRETED))


def normal(name, sd=1.0, **options):
    """PyTensor would keep a round constant in single precision."""
    return pm.Normal(name, np.float64(0.0), np.float64(sd), **options)


@rule("joint normal draw of 3", "conjugate draw")
def regression(y):
    mean = normal("level") + X @ normal("coef", shape=2)
    pm.Normal("y", mean, pt.sqrt(pm.InverseGamma("variance", 3, 2)), observed=y)


@rule("conjugate draw")
def precisions_by_group(y):
    precision = pm.Gamma("precision", 3, 2, shape=3)
    pm.Normal("y", normal("level"), tau=precision[FIRST], observed=y)


@rule("integrated out")
def centred(y):
    effect = pm.Normal("effect", normal("level"), pm.HalfCauchy("spread", 1), shape=3)
    pm.Normal("y", effect[FIRST], pm.Exponential("sd", 1), observed=y)


@rule("integrated out", "joint normal draw of 8")
def crossed_not_centred(y):
    first = pm.Deterministic("first", pm.HalfNormal("spread", 1) * normal("z", shape=3))
    second = pm.Uniform("width", 0.25, 2) * normal("w", shape=4)
    mean = normal("level") + first[FIRST] + second[SECOND]
    pm.Normal("y", mean, pm.LogNormal("sd", 0, 0.5), observed=y)


@rule("integrated out", "joint normal draw of 6")
def nested(y):
    outer = pm.Normal("outer", 0, pm.HalfStudentT("spread", nu=4, sigma=1), shape=2)
    inner = pm.Normal("inner", outer[[0, 0, 1, 1]], pm.Weibull("width", 2, 1), shape=4)
    pm.Normal("y", inner[SECOND], np.float64(0.5), observed=y)


@rule("z integrated out")
def log_scales(y):
    effect = pt.exp(normal("log_spread", 0.5)) * normal("z", shape=3)
    pm.Normal("y", effect[FIRST], pt.exp(normal("log_sd", 0.5)), observed=y)


@rule("non-centred")
def many_scales_centred(y):
    effect = pm.Normal("effect", 0, pm.HalfNormal("spread", 1, shape=N), shape=N)
    pm.Normal("y", normal("level") + effect, np.float64(0.5), observed=y)


@rule(", centred")
def many_scales_not_centred(y):
    effect = pm.Weibull("spread", 2, 1, shape=N) * normal("z", shape=N)
    pm.Normal("y", effect, np.float64(0.5), observed=y)


@rule("joint normal draw of 13")
def random_walk(y):
    start, step = pm.Normal.dist(0, 2), pm.HalfNormal("step", 1)
    level = pm.GaussianRandomWalk("level", 0.25, step, init_dist=start, shape=N)
    pm.Normal("y", level + normal("slope") * X[:, 0], pm.HalfNormal("sd", 1), observed=y)


@rule("joint normal draw of 12")
def summed_shocks(y):
    level = pt.cumsum(pm.HalfNormal("step", 1) * normal("shock", shape=N))
    pm.Normal("y", level, np.float64(0.5), observed=y)


@rule("overrelaxed")
def autoregression(y):
    coef, start = normal("coef", 0.25, shape=3), pm.Normal.dist(0, 1, shape=2)
    path = pm.AR("path", coef, pm.HalfNormal("shock", 1), constant=True, init_dist=start, shape=6)
    pm.Normal("y", path, np.float64(0.5), observed=y)


@rule("path integrated out")
def stationary_autoregression(y):
    coef = pm.Uniform("coef", -1, 1, shape=1)
    path = pm.AR("path", coef, 1.0, init_dist=pm.Normal.dist(0, 1), shape=6)
    pm.Normal("y", path, np.float64(0.5), observed=y)


@rule("overrelaxed", "Polya-Gamma")
def binary_factors(y):
    logit = normal("latents", shape=(6, 2)) @ normal("loading", shape=(2, 3))
    pm.Bernoulli("y", logit_p=logit + normal("level", shape=3), observed=y)


@rule("Polya-Gamma", "integrated out")
def binomial(y):
    effect = pm.Normal("effect", 0, pm.HalfNormal("spread", 1), shape=3)
    chance = pm.math.sigmoid(normal("level") + effect)[FIRST]
    pm.Binomial("y", np.arange(N) % 5, chance, observed=y)


@rule("gamma weights")
def student(y):
    mean, sd = X @ normal("coef", shape=2), pm.HalfNormal("sd", 1)
    pm.StudentT("y", nu=4, mu=mean, sigma=sd, observed=y)


@rule("covariance")
def inverse_wishart(y):
    cov = lz.InverseWishart("cov", 5, np.array([[2.0, 0.5], [0.5, 1.0]]))
    pm.MvNormal("y", normal("level", shape=2), cov, shape=(4, 2), observed=y)


@rule("covariance")
def wishart(y):
    precision = pm.Wishart("precision", nu=5, V=np.array([[0.5, 0.125], [0.125, 0.25]]))
    pm.MvNormal("y", normal("level", shape=2), tau=precision, shape=(4, 2), observed=y)


@rule("z integrated out")
def correlated_effects(y):
    sds = pm.Exponential.dist(1, shape=2)
    root, *_ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=sds, store_in_trace=False)
    effect = normal("z", shape=(3, 2)) @ root.T
    pm.Normal("y", (effect[FIRST] * X).sum(axis=1), np.float64(0.5), observed=y)


@rule("beta draw")
def beta_binomial(y):
    pm.Binomial("y", 4, pm.Beta("chance", 2, 3, shape=3)[FIRST], observed=y)


@rule("conjugate draw")
def gamma_poisson(y):
    rate = pm.Gamma("rate", 3, pm.Gamma("pooled", 4, 2), shape=3)
    pm.Poisson("y", rate[FIRST] * np.exp(X[:, 0]), observed=y)


@rule("Dirichlet draw")
def dirichlet_categorical(y):
    shares = pm.Dirichlet("shares", np.array([1.0, 2.0, 0.5]), shape=(3, 3))
    pm.Categorical("y", shares[FIRST], observed=y)


@rule("Dirichlet draw")
def dirichlet_multinomial(y):
    pm.Multinomial(
        "y", 5, pm.Dirichlet("shares", np.array([1.0, 2.0, 3.0])), shape=(2, 3), observed=y
    )


@rule("sweeps on sums of products")
def factors(y):
    signal = normal("latents", shape=(N, 2)) @ normal("loading", shape=(3, 2)).T
    mean = pm.Normal("level", 1, 2, shape=3) + signal
    pm.Normal("y", mean, pm.LogNormal("sd", 0, 0.5, shape=3), observed=y)


@rule("sweeps on sums of products")
def patterned_factors(y):
    loading = normal("loading", shape=(3, 2)) * [[0, 0], [0.5, 1], [1, 0]] + [
        [1, 0],
        [0, 0],
        [0, 0],
    ]
    mean = X[:, :1] * normal("slope", shape=3) + normal("latents", shape=(N, 2)) @ loading.T
    pm.Normal("y", mean, tau=pm.Gamma("precision", 4, 2), observed=y)


NEEDS_FIXED_DATA = ("factors", "patterned_factors")

DATA = simulate(40, 5, 2)
GAPS = np.where(np.arange(200).reshape(40, 5) % 37 == 3, np.nan, DATA)


def with_outcome(model):
    with model:
        weight = pm.Normal("weight", dims="latent")
        pm.Bernoulli("passed", logit_p=model["latents"] @ weight, observed=DATA[:, 0] > DATA[0, 0])
    return model


def with_own_loadings(make):
    model = lz.factor_analysis(DATA, 2)
    with model:
        loading = make()
    return pm.do(model, {"loading": loading})


PATTERN = np.array([[1.0, 0], [1, 0], [1, 1], [0, 1], [0, 1]])
EDITS = {
    "known noise": lambda: pm.do(lz.factor_analysis(DATA, 2), {"noise_var": np.ones(5)}),
    "known loadings": lambda: pm.do(lz.factor_analysis(GAPS, 2), {"loading": PATTERN}),
    "zeros": lambda: with_own_loadings(lambda: PATTERN * pm.Normal("free", shape=(5, 2))),
    "own prior": lambda: with_own_loadings(
        lambda: pm.Normal("free", 0, pm.HalfNormal("relevance", shape=2), shape=(5, 2))
    ),
    "outcome": lambda: with_outcome(lz.factor_analysis(GAPS, 2)),
    "frozen": lambda: freeze_dims_and_data(lz.ppca(DATA, 2)),
    "full noise": lambda: with_outcome(lz.source_separation(DATA, 2, noise="full")),
    "student": lambda: with_outcome(lz.source_separation(GAPS, 2, sources="student")),
    "autoregressive": lambda: with_outcome(lz.source_separation(DATA, 2, sources="autoregressive")),
    "dense prior": lambda: freeze_dims_and_data(
        build_linear(Case("guided", "full", "dense", True))
    ),
    "vague": lambda: freeze_dims_and_data(lz.regression(DATA[:, :3], DATA[:, 3:], prior="vague")),
    "intercepts": lambda: pm.do(
        lz.varying_intercept(*DATA.T[:2], np.arange(40) % 4), {"slope": 0.5}
    ),
}
"""Builders' models that have left their family."""
