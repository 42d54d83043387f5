"""An optimiser's plain map must never lower its objective."""

import numpy as np

from latentzoo.samplers.graph import current_recipe


def assert_climbs(model, method, objective, steps=25):
    """Run the unaccelerated map, holding its objective to the independent `objective(state)`."""
    ascent = current_recipe(model).ascent(method)
    vector = ascent.pack(ascent.start(np.random.default_rng(0)))
    values = []
    for _ in range(steps):
        values.append(objective(ascent.unpack(vector)))
        np.testing.assert_allclose(ascent.objective(vector), values[-1], rtol=1e-10, atol=1e-8)
        vector = ascent.step(vector)
    assert np.diff(values).min() > -1e-9
    assert values[-1] > values[0]
