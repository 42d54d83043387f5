"""Small graphs composed at random, with near misses among their parts.

The check at set-up is off, so the structure alone has to be right.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import latentzoo as lz
from harness.geweke import assert_plan_passes_geweke
from harness.graph import assert_claims_hold
from latentzoo.samplers.open.derived import Derived

pytestmark = [pytest.mark.interpreted, pytest.mark.filterwarnings("ignore:Data in y")]

N = 6
MATRIX = np.random.default_rng(0).normal(size=(N, N)) / 2
LINEAR = {
    "plain": lambda x: x,
    "index": lambda x: x[[0, 0, 2, 5, 5, 1]],
    "reverse": lambda x: x[::-1],
    "cumsum": lambda x: pt.cumsum(x) / 2,
    "reshape": lambda x: x.reshape((2, 3)).T.ravel(),
    "join": lambda x: pt.concatenate([x[2:], [1.0], -x[:1]]),
    "matrix": lambda x: MATRIX @ x,
    "centre": lambda x: x - x.mean(),
    "known switch": lambda x: pt.switch(MATRIX[0] > 0, x, 0.5),
    "set": lambda x: x[1].set(0.0),
    "add at": lambda x: pt.zeros(N)[[0, 0, 1, 3, 3, 3]].inc(x),
    "repeat": lambda x: pt.repeat(x[:3], 2),
    "einsum": lambda x: pt.einsum("ij,i->j", MATRIX, x),
}
# Most of these are linear wherever a numerical probe is likely to look.
NEAR_MISSES = {
    "abs": lambda x: abs(x + 20) - 20,
    "switch": lambda x: pt.switch(x > 20, 0.0, x),
    "clip": lambda x: pt.clip(x, -20, 20),
    "square": lambda x: x * x,
    "own neighbour": lambda x: x * pt.roll(x, 1),
    "root of square": lambda x: pt.sqrt((x + 20) ** 2) - 20,
    "sort": pt.sort,
    "cumprod": lambda x: pt.cumprod(x),
    "round": lambda x: x.astype("int64").astype("float64"),
}
PRIORS = ["normal", "centred", "not centred", "walk", "student", "truncated", "ordered"]
OUTCOMES = ["normal", "student", "logistic", "censored", "truncated", "mean is scale"]
EXTRAS = ["none", "none", "potential", "imputed"]


def _effect(name, kind):
    if kind == "centred":
        return pm.Normal(name, pm.Normal(f"{name}_mean"), pm.HalfNormal(f"{name}_sd"), shape=N)
    if kind == "not centred":
        return pm.Exponential(f"{name}_sd", 2) * pm.Normal(name, shape=N)
    if kind == "walk":
        return pm.GaussianRandomWalk(name, 0, 0.5, init_dist=pm.Normal.dist(), shape=N)
    if kind == "student":
        return pm.StudentT(name, nu=5, shape=N)
    if kind == "truncated":
        return pm.TruncatedNormal(name, 0, 1, lower=-20, shape=N)
    if kind == "ordered":
        ordered = pm.distributions.transforms.ordered
        return pm.Normal(name, shape=N, transform=ordered, initval=np.linspace(-1, 1, N))
    return pm.Normal(name, shape=N)


def _outcome(kind, mean, data):
    sd = 1.0 if kind == "logistic" else pm.HalfNormal("sd", 1) + 0.0
    if kind == "student":
        pm.StudentT("y", nu=4, mu=mean, sigma=sd, observed=data)
    elif kind == "logistic":
        pm.Bernoulli("y", logit_p=mean, observed=data)
    elif kind == "censored":
        pm.Censored("y", pm.Normal.dist(mean, sd), lower=-1, upper=None, observed=data)
    elif kind == "truncated":
        pm.TruncatedNormal("y", mean, sd, lower=-50, observed=data)
    else:
        pm.Normal(
            "y", mean, sd * pt.exp(mean / 9) if kind == "mean is scale" else sd, observed=data
        )


class Recipe:
    """A random model, and which of its two effects are conditionally normal."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)

        def pick(options, plain=0):
            return str(rng.choice([*options, *list(options)[:3] * plain]))

        self.effects = {
            name: (pick(PRIORS, 1), pick(LINEAR), pick(LINEAR | NEAR_MISSES, 2)) for name in "ab"
        }
        self.outcome, self.extra = pick(OUTCOMES, 2), pick(EXTRAS)
        self.multiplied = rng.random() < 0.3
        self.data = (
            rng.integers(0, 2, N) if self.outcome == "logistic" else rng.normal(size=N).clip(-1)
        )
        if self.extra == "imputed" and self.outcome in OUTCOMES[:3]:
            self.data = np.ma.masked_array(self.data, np.arange(N) == 2)
        self.gaussian = {
            name
            for name, (prior, _, second) in self.effects.items()
            if prior in PRIORS[:5] and second in LINEAR and self.outcome in OUTCOMES[:3]
        } - ({"a"} if self.extra == "potential" else set())
        priors = {prior for prior, *_ in self.effects.values()}
        self.can_simulate = self.extra != "potential" and "ordered" not in priors

    def __call__(self, data):
        with pm.Model() as model:
            a, b = (
                (LINEAR | NEAR_MISSES)[second](LINEAR[first](_effect(name, prior)))
                for name, (prior, first, second) in self.effects.items()
            )
            _outcome(
                self.outcome, pm.Deterministic("mean", a * b if self.multiplied else a + b), data
            )
            if self.extra == "potential":
                pm.Potential("wall", pt.switch(model["a"].max() > 20, -np.inf, 0.0))
        return model


@pytest.mark.parametrize(
    "seed", [*range(30), *(pytest.param(s, marks=pytest.mark.slow) for s in range(30, 120))]
)
def test_each_variable_has_its_right_conditional_or_a_reason(seed):
    recipe = Recipe(seed)
    derived = Derived(recipe(recipe.data), check=False)
    assert set(derived.plan.gaussian) & set("ab") == recipe.gaussian, derived.plan.left
    assert all(derived.plan.left.values())
    updated = {name for update in derived.updates for name in update.variables}
    assert updated >= {rv.name for rv in derived.model.free_RVs}
    assert_claims_hold(derived, points=2)


def _can_be_simulated(count):
    recipes = {seed: Recipe(seed) for seed in range(120)}
    return [seed for seed, recipe in recipes.items() if recipe.can_simulate and recipe.gaussian][
        :count
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", _can_be_simulated(10))
def test_geweke(seed):
    assert_plan_passes_geweke(Recipe(seed), chains=600)


@pytest.mark.parametrize("miss", NEAR_MISSES)
def test_no_near_miss_is_taken_for_linear(miss):
    with pm.Model() as model:
        mean = pm.Normal("level") + NEAR_MISSES[miss](pm.Normal("x", shape=N))
        pm.Normal("y", mean, 1, observed=MATRIX[0])
    plan = Derived(model, check=False).plan
    assert plan.gaussian == ["level"]
    assert "`y`" in plan.left["x"]


def _with_both_kinds_of_step(count):
    """Seeds with one effect for Gibbs and a near miss for NUTS, which must see each other move."""
    recipes = {seed: Recipe(seed) for seed in range(120)}
    return [
        seed
        for seed, recipe in recipes.items()
        if recipe.gaussian
        and any(
            last in NEAR_MISSES.keys() - {"round"} and prior != "truncated"
            for prior, _, last in recipe.effects.values()
        )
    ][:count]


@pytest.mark.filterwarnings("ignore::latentzoo.UpdateWarning", "ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=[pytest.mark.slow] * (place > 0))
        for place, seed in enumerate(_with_both_kinds_of_step(10))
    ],
)
def test_worker_processes_make_the_draws_of_one_process(seed):
    recipe = Recipe(seed)
    model = recipe(recipe.data)
    options = {"tune": 5, "chains": 2, "random_seed": 0, "compute_convergence_checks": False}

    def sample(cores):
        steps = lz.gibbs_steps(model)
        (nuts,) = (step for step in steps if isinstance(step, pm.NUTS))
        nuts.max_treedepth = nuts.early_max_treedepth = 3
        return pm.sample(10, step=steps, model=model, cores=cores, quiet=True, **options)

    here, apart = sample(1).posterior, sample(2).posterior
    for name in here:
        np.testing.assert_array_equal(apart[name], here[name])
