"""Geweke's (2004) joint-distribution test, run as many short independent chains.

Each chain starts from an exact draw of parameters and data, then alternates the transition under
test with fresh data. A correct transition leaves the joint distribution as it was. Independent
chains give plain Monte Carlo standard errors, with no autocorrelation to estimate.
"""

from dataclasses import replace

import numpy as np
import pymc as pm
from scipy import stats

from harness.graph import INTERPRETED, Graph
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.open.derived import Derived
from latentzoo.samplers.open.expressions import Values

FALSE_ALARM = 1e-3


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
    return np.concatenate(parts)


@single_threaded_blas()
def assert_passes_geweke(model, transition=None, *, chains=1500, rounds=3, seed=0):
    """Compare bounded first and second moments before and after, in standard errors."""
    graph, rng = Graph(model, seed), np.random.default_rng(seed)
    spec, transition = graph.spec, transition or sweep_transition()
    inputs = {name: values for name, (_, values) in spec.row_inputs().items()}
    before, after = [], []
    for _ in range(chains):
        state = graph.draw_state()
        for index in range(rounds):
            data = graph.draw_data(state)
            if index == 0:
                before.append(_entries(state, data))
            state = transition(spec.with_data(replace(spec.table, values=data), inputs), state, rng)
        after.append(_entries(state, data))
    return _assert_no_drift(before, after)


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
    derived = Derived((sampled or build)(None), {"y": "it stands for data"}, check=False)
    before, after = [], []
    for _ in range(chains):
        state = {rv.name: value for rv, value in zip(parents, prior(), strict=True)}
        for index in range(1 if afresh else rounds):
            data = outcome(*state.values())
            if index == 0:
                before.append(_entries(state, data))
            if afresh:
                derived = Derived((sampled or build)(data), check=False)
            values = Values(derived.structure.program, state | {"y": data})
            for _ in range(2):
                derived.plan.sweep(values, rng, False)
            state = {name: np.asarray(values.state[name]) for name in state}
        after.append(_entries(state, data))
    return _assert_no_drift(before, after)


def _assert_no_drift(before, after):
    both, chains = np.array([before, after]), len(before)
    assert np.isfinite(both).all()
    centre = np.median(both, axis=(0, 1))
    spread = np.abs(both - centre).mean(axis=(0, 1))
    moving = spread > 1e-12
    unit = np.tanh(0.5 * (both - centre)[..., moving] / spread[moving])
    row, column = np.triu_indices(unit.shape[-1])
    moments = np.concatenate([unit, unit[..., row] * unit[..., column]], axis=-1)
    drift = moments[1] - moments[0]
    drift = drift[:, drift.std(axis=0) > 1e-9]
    assert drift.size, "the transition changed nothing"
    z = np.abs(drift.mean(axis=0)) / drift.std(axis=0, ddof=1) * np.sqrt(chains)
    limit = stats.t.isf(FALSE_ALARM / (2 * len(z)), chains - 1)
    if z.max() > limit:
        raise GewekeFailure(f"statistic {z.argmax()} drifted by {z.max():.1f} > {limit:.1f} errors")
    return z.max()
