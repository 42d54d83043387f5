"""Geweke's (2004) joint-distribution test, run as many short independent chains.

Each chain starts from an exact draw of parameters and data, then alternates the transition under
test with fresh data. A correct transition leaves the joint distribution as it was. Independent
chains give plain Monte Carlo standard errors, with no autocorrelation to estimate.
"""

from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pymc as pm
import pytensor
from scipy import stats

from harness.graph import INTERPRETED, Graph
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.open.derived import Derived
from latentzoo.samplers.open.read import structure
from latentzoo.samplers.open.read.expressions import Values

FALSE_ALARM = 1e-3
_LOOK_EVERY, _FALSE_ALARM_OF_A_LOOK = 100, 1e-6


class GewekeFailure(AssertionError):
    """A statistic drifted by more than chance allows."""


def sweep_transition(method="gibbs", sweeps=3):
    """Return the transition that runs a family's whole sweep."""

    def transition(spec, state, rng):
        chain = spec.sampler(method).chain(state, rng, 0)
        made = chain.advance(np.ones(1, dtype=bool), sweeps, False)
        return {name: made[name][0] for name in state}

    return transition


def _entries(state, data):
    # Imputed gaps are drawn with the data, so the graph has no forward draw of them.
    state = {name: value for name, value in state.items() if name != "missing"}
    parts = [np.ravel(state[name])[:12] for name in sorted(state)]
    parts.append(data[~np.isnan(data)][:4])
    # Sums of squares see a change of scale that is spread thinly over many entries.
    parts.append([np.log(1e-12 + np.sum(np.square(state[name]))) for name in sorted(state)])
    # Labels mean nothing as numbers; how many pairs share one does.
    labels = [np.ravel(state[name]) for name in sorted(state) if name == "cluster"]
    parts.append([np.equal.outer(each, each).sum() for each in labels])
    return np.concatenate(parts)


@single_threaded_blas()
def assert_passes_geweke(model, transition=None, *, sampled=None, chains=1500, rounds=3, seed=0):
    """Compare bounded first and second moments before and after, in standard errors.

    The transition is that of the model `sampled`, if one with a wrong prior is given.
    """
    graph, rng = Graph(model, seed, INTERPRETED), np.random.default_rng(seed)
    spec, transition = current_recipe(sampled or model), transition or sweep_transition()
    inputs = {name: values for name, (_, values) in spec.row_inputs().items()}

    def chain():
        state = graph.draw_state()
        for index in range(rounds):
            data = graph.draw_data(state)
            if index == 0:
                before = _entries(state, data)
            state = transition(spec.with_data(replace(spec.table, values=data), inputs), state, rng)
        return before, _entries(state, data)

    return _run(chain, chains)


@single_threaded_blas()
def assert_plan_passes_geweke(build, sampled=None, *, chains=1500, rounds=2, seed=0, afresh=False):
    """The same for derived updates. `build(data)` makes a model whose outcome is ``y``.

    The outcome is a free variable that gets no update, so one plan serves all data. With `afresh`
    it is observed, and each chain has its own plan. `sampled` builds a wrong model to derive from.
    """
    model, rng = build(None), np.random.default_rng(seed)
    parents = [rv for rv in model.free_RVs if rv.name != "y"]
    options = {"mode": INTERPRETED, "on_unused_input": "ignore"}
    prior = pm.compile([], parents, random_seed=seed, **options)
    outcome = pm.compile(parents, model["y"], random_seed=seed + 1, **options)
    if afresh:
        container = pytensor.shared(outcome(*prior()))
        fitted = (sampled or build)(container)
    else:
        fixed = Derived((sampled or build)(None), {"y": "it stands for data"}, check=False)

    def chain():
        state = {rv.name: value for rv, value in zip(parents, prior(), strict=True)}
        for index in range(1 if afresh else rounds):
            data = outcome(*state.values())
            if index == 0:
                before = _entries(state, data)
            if afresh:
                container.set_value(data)
            derived = Derived(fitted, check=False) if afresh else fixed
            values = Values(derived.structure.program, state | {"y": data})
            for _ in range(2):
                derived.plan.sweep(values, rng, False)
            state = {name: np.asarray(values.state[name]) for name in state}
        return before, _entries(state, data)

    # The initial point ignores the data, and would be half the cost of each plan.
    with patch.object(structure, "make_initial_point_fn", cache(structure.make_initial_point_fn)):
        return _run(chain, chains)


def _run(chain, count):
    """Run the chains, and stop at a drift so large that no more of them could excuse it."""
    pairs = []
    for made in range(1, count + 1):
        pairs.append(chain())
        if made % _LOOK_EVERY == 0 and made < count:
            _assert_no_drift(pairs, _FALSE_ALARM_OF_A_LOOK)
    return _assert_no_drift(pairs, FALSE_ALARM)


def _assert_no_drift(pairs, false_alarm):
    both, chains = np.swapaxes(pairs, 0, 1), len(pairs)
    assert np.isfinite(both).all()
    centre = np.median(both, axis=(0, 1))
    spread = np.abs(both - centre).mean(axis=(0, 1))
    moving = spread > 1e-12
    before, after = np.tanh(0.5 * (both - centre)[..., moving] / spread[moving])
    # The sums of each product's drift, and of its square, with a one for the first moments.
    before, after = (np.column_stack([np.ones(chains), unit]) for unit in (before, after))
    pair = np.triu_indices(before.shape[1])
    mean = (after.T @ after - before.T @ before)[pair] / chains
    terms = ((after**2, 1), (after * before, -2), (before**2, 1))
    square = sum(weight * (part.T @ part) for part, weight in terms)[pair] / chains
    variance = square - mean**2
    drifting = variance > 1e-14
    assert drifting.any(), "the transition changed nothing"
    z = np.abs(mean[drifting]) / np.sqrt(variance[drifting] / (chains - 1))
    limit = stats.t.isf(false_alarm / (2 * len(z)), chains - 1)
    if z.max() > limit:
        raise GewekeFailure(f"statistic {z.argmax()} drifted by {z.max():.1f} > {limit:.1f} errors")
    return z.max()
