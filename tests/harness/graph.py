"""Evaluate and simulate a model through its graph alone."""

from functools import cached_property

import numpy as np
import pymc as pm
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.compile.mode import Mode

from latentzoo.samplers.graph import current_recipe
from latentzoo.samplers.open.rules.check import TOLERANCE, discrepancies

# Tiny graphs run sooner interpreted than compiled.
INTERPRETED = Mode(linker="py", optimizer="fast_compile")
# For a few evaluations even folding the constants does not pay.
AS_WRITTEN = Mode(linker="py", optimizer="minimum_compile")


class Graph:
    """The log density and the forward simulator of a model, in its natural parameters."""

    def __init__(self, model, seed=0, mode=AS_WRITTEN):
        self.model, self.seed, self.mode = model, seed, mode
        self.spec = current_recipe(model)
        self.names = [rv.name for rv in model.free_RVs]

    @cached_property
    def _logp(self):
        natural = remove_value_transforms(self.model)
        return natural.compile_fn(natural.logp(), inputs=natural.value_vars, mode=self.mode)

    @cached_property
    def _prior(self):
        return pm.compile([], self.model.free_RVs, random_seed=self.seed, mode=self.mode)

    @cached_property
    def _likelihood(self):
        free, (observed,) = self.model.free_RVs, self.model.observed_RVs
        return pm.compile(
            free, observed, random_seed=self.seed + 1, mode=self.mode, on_unused_input="ignore"
        )

    def logp(self, state):
        return float(self._logp({name: state[name] for name in self.names}))

    def draw_state(self):
        return dict(zip(self.names, self._prior(), strict=True))

    def draw_data(self, state):
        """Simulate data with the gaps of the model's own."""
        data = self._likelihood(*(state[name] for name in self.names))
        return np.where(np.isnan(self.spec.table.values), np.nan, data)


def assert_conditional(graph, block, claimed):
    """Check `claimed(state)`, the log conditional density of the variables in `block`.

    Between two values of the block it must change exactly as the graph's log density does.
    """
    first, other = graph.draw_state(), graph.draw_state()
    second = first | {name: other[name] for name in block}
    change = graph.logp(second) - graph.logp(first)
    assert abs(change) > 1e-4, "the two values are too close to test anything"
    np.testing.assert_allclose(claimed(second) - claimed(first), change, rtol=1e-11, atol=1e-8)


def assert_claims_hold(derived, points=3):
    """The same for every derived update, at random points. Return how many were checked."""
    rng = np.random.default_rng(1)
    with np.errstate(all="ignore"):
        found = [d for _ in range(points) for d in discrepancies(derived.plan, derived.graph, rng)]
    for variables, error, allowed, _ in found:
        assert error <= 1e-8 * allowed / TOLERANCE, variables
    return len(found)
