"""Activation maps from a fit of `fmri_activation`."""

import ast
import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr, ndtr, ndtri_exp

from latentzoo.models.common import checks
from latentzoo.models.common.checks import choice, finite_array, listing, warn
from latentzoo.models.common.draws import pool_chains
from latentzoo.models.common.storage import chain_draws, saved_specification
from latentzoo.models.fmri.experiment import Activation
from latentzoo.samplers.kernels.dense import Array


def activation_specification(idata: xr.DataTree) -> Any:
    """Return the specification of an fMRI result, or refuse another."""
    spec = saved_specification(idata)
    if not isinstance(spec, Activation):
        raise TypeError("`idata` is not a fit of `fmri_activation`. Use `lz.z_scores`.")
    return spec


def _parsed(expression: str, names: list[str]) -> Array:
    """Read a weighted sum. nilearn's parser would take `a > b` for `a`, and a name `2` for two."""
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    coded = re.sub(
        rf"(?<![\w.])({choices})(?![\w.])", lambda name: f"_{names.index(name[0])}", expression
    )

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Name(id=name) if name.startswith("_") and name[1:].isdecimal():
                return np.eye(len(names))[int(name[1:])]
            case ast.Constant(value=int(number) | float(number)):
                return float(number)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return value(operand) * (-1.0 if isinstance(sign, ast.USub) else 1.0)
            case ast.BinOp(left=left, op=op, right=right):
                a, b = value(left), value(right)
                if isinstance(op, ast.Add | ast.Sub) and np.ndim(a) == np.ndim(b):
                    return a + b if isinstance(op, ast.Add) else a - b
                if isinstance(op, ast.Mult) and np.ndim(a) + np.ndim(b) < 2:
                    return a * b
                if isinstance(op, ast.Div) and not np.ndim(b):
                    return a * (1.0 / b)
        raise ValueError

    return value(ast.parse(coded.replace("`", "").strip(), mode="eval").body)


def _point_out_order(names: list[str]) -> None:
    """Warn if weights by position meet conditions that sort otherwise as numbers than as text."""

    def by_number(name: str) -> list[Any]:
        parts = re.split(r"((?:^-)?\d+(?:\.\d+)?)", name)
        return [float(part) if k % 2 else part for k, part in enumerate(parts)]

    if sorted(names, key=by_number) != names:
        warn(
            f"`contrast` has weights by position, and the conditions are ordered as text: "
            f"{listing(names, 20)}. Pass a dict of weights by name."
        )


def contrast_weights(contrast: Any, conditions: np.ndarray) -> Array:
    """Return a weight for each condition."""
    names = conditions.tolist()
    remedy = (
        f"The conditions are {listing(names, 20)}; pass one, an expression or a dict of weights."
    )
    if contrast is None and len(names) > 1:
        raise ValueError(f"`contrast` is needed. {remedy}")
    if contrast is None or (np.isscalar(contrast) and str(contrast) in names):
        contrast = {names[0] if contrast is None else contrast: 1.0}
    if isinstance(contrast, Mapping | pd.Series):
        given = {str(name): weight for name, weight in contrast.items()}
        if unknown := given.keys() - set(names):
            raise ValueError(f"`contrast` names {listing(sorted(unknown))}. {remedy}")
        contrast = [given.get(name, 0.0) for name in names]
    elif isinstance(contrast, str):
        try:
            contrast = _parsed(contrast, names)
        except (ValueError, SyntaxError, ZeroDivisionError):
            raise ValueError(
                f"`contrast` is {contrast!r}, which is no weighted sum of conditions. {remedy}"
            ) from None
    else:
        _point_out_order(names)
    weights = finite_array(contrast, "contrast")
    if weights.shape != (len(names),) or not weights.any():
        raise ValueError(f"`contrast` needs {len(names)} weights, not all zero. {remedy}")
    return weights


@cache
def _deviates(df: float) -> CubicSpline:
    """Tabulate the normal deviate of Student's t against a function that it nearly equals."""
    root = np.linspace(0.0, min(30.0, np.sqrt(200.0 * df)), 300)
    return CubicSpline(root, -ndtri_exp(stats.t.logsf(np.sqrt(df * np.expm1(root**2 / df)), df)))


def _normal_deviate(t: Array, df: float) -> Array:
    """Return the z with the same tail probability, even where that underflows."""
    if np.isinf(df):
        return t
    root, table = np.sqrt(df * np.log1p(t**2 / df)), _deviates(df)
    within = np.minimum(root, table.x[-1])
    return np.sign(t) * (table(within) + root - within)


def _summarise(parts: Iterable[tuple[Array, Array, float]], least: Any) -> dict[str, Array]:
    """Mix Student distributions; z is the normal deviate of the chance of a positive effect."""
    count, effect, beyond, tails = 0, np.array(0.0), np.array(0.0), np.array(-np.inf)
    square = np.array(0.0)
    for centre, scale, df in parts:
        square = square + centre**2 + scale**2 / max(1.0 - 2.0 / df, 0.1)
        z = _normal_deviate(centre / scale, df)
        count, effect, tails = count + 1, effect + centre, np.logaddexp(tails, log_ndtr([-z, z]))
        above_least = _normal_deviate((centre - least) / scale, df) if np.any(least) else z
        beyond = beyond + ndtr(above_least)
    z = np.sign(tails[1] - tails[0]) * -ndtri_exp(tails.min(axis=0) - np.log(count))
    variance = square / count - (effect / count) ** 2
    return {"z": z, "effect": effect / count, "variance": variance, "probability": beyond / count}


def _percent(spec: Any) -> Array:
    """Return each voxel's hundredth part of its mean, in the units of the first run."""
    values, gain = spec.table.values, spec.experiment.paradigm.scan_gain
    mean = (1.0 / gain) @ values / len(values)
    swing = np.ptp(values[: spec.table.lengths[0]], axis=0)
    if np.median(mean / swing) < 1.0:
        raise ValueError(
            '`units` is "percent", but the scans are centred or are changes already, and have no '
            "baseline to take a share of. Leave `units` out."
        )
    return np.where(mean > 0, mean / 100.0, np.inf)


def activation_map(
    idata: xr.DataTree,
    contrast: Any = None,
    statistic: str = "z",
    *,
    fdr: float | None = None,
    probability: float | None = None,
    min_effect: float = 0.0,
    units: str = "scans",
) -> Any:
    """Return the map of a condition or a contrast, on the grid of the scans.

    The map allows for doubt about the noise's spectrum. If noise that voxels share has bent the
    fitted response, it uses the response that the data support once that noise is allowed for.
    `z_scores` makes neither correction.

    Parameters
    ----------
    idata : DataTree
        A fit of `fmri_activation`.
    contrast : str, dict or array_like, optional
        A condition; an expression such as ``"face - house"``; weights by name; or one weight for
        each condition, in alphabetical order. Not needed if there is only one.
    statistic : {"z", "effect", "variance", "probability", "t"}
        "z" is the normal deviate of the posterior probability that the effect is positive.
        "effect" and "variance" are its mean and variance, for a reference of one, and
        "probability" is that of its exceeding `min_effect`. "t" is for comparison: ordinary least
        squares on the prior reference, with no learned response and no serial correlation.
    fdr : float, optional
        Keep only voxels, of either sign, that pass Benjamini and Hochberg's test at this false
        discovery rate.
    probability : float, optional
        Keep only voxels whose effect exceeds `min_effect` with at least this probability. It is
        a statement about each voxel alone, so at 0.95 one silent voxel in twenty passes unless
        `min_effect` is above zero.
    min_effect : float
        The smallest effect that matters.
    units : {"scans", "percent"}
        Of effects and `min_effect`: those of the first run, or percent of each voxel's mean, in
        which subjects can be compared.

    Returns
    -------
    nibabel.Nifti1Image
        Zero outside the mask and below any threshold.

    Examples
    --------
    >>> import latentzoo as lz
    >>> scans = lz.datasets.simulate_activation(random_seed=0)
    >>> model = lz.fmri_activation(scans.bold, scans.events, scans.tr)
    >>> idata = lz.fit(model, "icm", progressbar=False)
    >>> image = lz.activation_map(idata, "source1 - source2", fdr=0.05)
    """
    spec = activation_specification(idata)
    weights = contrast_weights(contrast, spec.experiment.paradigm.conditions)
    choice(statistic, "statistic", ["z", "effect", "variance", "probability", "t"])
    unit = _percent(spec) if choice(units, "units", ["scans", "percent"]) == "percent" else 1.0
    if np.ndim(min_effect):
        raise ValueError(f"`min_effect` is {min_effect!r}. Pass one number.")
    least = float(finite_array(min_effect, "min_effect"))
    if fdr is not None and probability is not None:
        raise ValueError("`fdr` and `probability` are two kinds of threshold. Pass one of them.")
    if least and probability is None and statistic != "probability":
        raise ValueError("`min_effect` has no effect here. Pass `probability=0.95` with it.")
    least_effect = least * unit if least else 0.0
    if statistic == "t":
        centre, scale, df = spec.classical_t(weights)
        maps = _summarise([(centre, scale, df)], least_effect) | {"t": centre / scale}
    else:
        draws = pool_chains(chain_draws(idata, spec, latents=True))
        point = idata.attrs.get("method") in spec.optimising_methods
        if not point and len(draws["loading"]) < 2:
            raise ValueError("`idata` has a single draw. Raise `draws` or `latent_budget`.")
        maps = _summarise(spec.contrast_posterior(draws, weights, point), least_effect)
    values = maps[statistic] / unit ** {"effect": 1, "variance": 2}.get(statistic, 0)
    if fdr is not None:
        adjusted = stats.false_discovery_control(np.minimum(2.0 * ndtr(-np.abs(maps["z"])), 1.0))
        values = values * (adjusted <= checks.probability(fdr, "fdr"))
    if probability is not None:
        values = values * (maps["probability"] >= checks.probability(probability, "probability"))
    return spec.experiment.geometry.image(spec.table.columns, values)
