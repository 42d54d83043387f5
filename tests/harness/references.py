"""Draws of NUTS, kept on disk because compiling a graph takes longer than any other check.

A reference belongs to one graph and its data. Its digest is their log density at a few points,
which a rewrite of the graph leaves alone. `make references` renews those that no longer fit.
"""

import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from pymc.blocking import DictToArrayBijection

import latentzoo as lz
from harness.graph import INTERPRETED

FOLDER = Path(__file__).parents[1] / "references"
KEPT = 500  # draws of each chain
_POINTS = 3


class Reference(NamedTuple):
    """Thinned (chain, draw, ...) arrays, and figures of the whole run."""

    draws: dict
    mean: dict
    sd: dict
    divergent_share: float


def _log_density(model, gradient=False):
    """Return a function of the unconstrained vector, and the initial one."""
    start = DictToArrayBijection.map(model.initial_point(0))
    outputs = [model.logp(), *[model.dlogp()] * gradient]
    function = model.compile_fn(outputs, inputs=model.value_vars, mode=INTERPRETED)
    return lambda x: function(DictToArrayBijection.rmap(start._replace(data=x))), start.data


def _write(path, model, points, digest, names, with_draws, options):
    with warnings.catch_warnings(action="ignore", category=lz.ConvergenceWarning):
        idata = lz.fit(model, "nuts", random_seed=0, progressbar=False, align=False, **options)
    arrays = {"points": points, "digest": digest}
    arrays["divergent_share"] = idata.sample_stats["diverging"].to_numpy().mean()
    for name in names:
        draws = idata.posterior[name].to_numpy()
        mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
        kept = draws[:, :: draws.shape[1] // KEPT][:, : KEPT * with_draws]
        # In standard deviations, three digits are far finer than the Monte Carlo error.
        standard = ((kept - mean) / np.where(sd > 0, sd, 1.0)).astype(np.float16)
        arrays |= {f"mean/{name}": mean, f"sd/{name}": sd, f"draws/{name}": standard}
    np.savez_compressed(path, **arrays)


def _fits(path, density, size, names):
    if not path.exists():
        return False
    with np.load(path) as saved:
        if saved["points"].shape[1] != size or any(f"mean/{name}" not in saved for name in names):
            return False
        digest = [density(point)[0] for point in saved["points"]]
        return np.allclose(digest, saved["digest"], rtol=1e-7, atol=0)


def nuts_reference(label, model, names, with_draws=True, **options):
    """Return what ``lz.fit(model, "nuts", **options)`` gave for some variables."""
    path, (density, start) = FOLDER / f"{label}.npz", _log_density(model)
    if not _fits(path, density, len(start), names):
        if not os.environ.get("LATENTZOO_WRITE_REFERENCES"):
            pytest.fail(f"{path.name} is not of this graph and data. Run `make references`.")
        steps = np.random.default_rng(0).uniform(-0.3, 0.3, (_POINTS, len(start)))
        while not np.isfinite(digest := [density(start + step)[0] for step in steps]).all():
            steps /= 10
            assert steps.any(), "the graph has no density"
        points = start + steps
        _write(path, model, points, digest, names, with_draws, options)
    with np.load(path) as saved:
        mean, sd = ({name: saved[f"{part}/{name}"] for name in names} for part in ("mean", "sd"))
        draws = {k: mean[k] + sd[k] * saved[f"draws/{k}"].astype(float) for k in names}
        return Reference(draws, mean, sd, float(saved["divergent_share"]))


def assert_gradient_suits_nuts(model):
    """NUTS itself does not run on a stored reference, so hold the graph's gradient to its value."""
    (density, start), rng = _log_density(model, gradient=True), np.random.default_rng(0)
    point = start + rng.uniform(-0.3, 0.3, len(start))
    steps = 1e-6 * rng.normal(size=(3, len(start)))
    changes = [density(point + step)[0] - density(point - step)[0] for step in steps]
    np.testing.assert_allclose(changes, 2 * steps @ density(point)[1], rtol=1e-5)
