"""The builder of the varying-intercept regression."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from latentzoo.models.common.checks import warn
from latentzoo.models.common.pairing import companion
from latentzoo.models.common.screening import OUTLYING_IF_HEAVY, screen_values
from latentzoo.models.common.table import Table, as_table, require_observed
from latentzoo.models.intercept.groups import encode_groups
from latentzoo.models.intercept.prior import InterceptPrior, resolve_prior
from latentzoo.models.intercept.specification import InterceptSpecification


def _one_column(table: Table, argument: str) -> Table:
    if table.values.shape[1] != 1:
        raise ValueError(
            f"`{argument}` has {table.values.shape[1]} columns. Pass one value for each row."
        )
    return table


def varying_intercept(
    y: Any, x: Any, group: Any, *, prior: InterceptPrior | str | None = None
) -> pm.Model:
    """Build a regression with one slope and an intercept for each group.

    ``y ~ Normal(intercept[group] + slope x, sigma)`` and
    ``intercept ~ Normal(intercept_mean, intercept_sd)``. Besides the usual methods, `fit` offers
    ``method="ep"``, which splits the groups between `sites`.

    Parameters
    ----------
    y, x : array_like or Series
        One value for each row. NaN in `y` means missing.
    group : array_like or Series
        One label of any kind for each row. A group may have a single row.
    prior : InterceptPrior or "vague", optional
        The default is weak, proper and scaled to the data. "vague" is flat in the slope, the mean
        and the logs of both scales, as in Vehtari, Gelman and others (2020); its posterior is
        improper at ``intercept_sd = 0``, which matters unless groups clearly differ.

    Returns
    -------
    pymc.Model
        With ``slope``, ``sigma``, ``intercept_mean``, ``intercept_sd`` and ``intercept`` (group).

    Examples
    --------
    >>> import latentzoo as lz
    >>> sky = lz.datasets.simulate_sky(n_bins=30, n_rows=3000, random_seed=0)
    >>> model = lz.varying_intercept(sky.data["ultraviolet"], sky.data["dust"], sky.data["bin"])
    >>> lz.fit(model, "ep", sites=3, progressbar=False).posterior["intercept"].shape
    (4, 1000, 30)
    """
    vague = isinstance(prior, str) and prior == "vague"
    if not (vague or prior is None or isinstance(prior, InterceptPrior)):
        raise TypeError(f'`prior` is {prior!r}. Pass an `InterceptPrior`, None, or "vague".')
    table = _one_column(as_table(y, "y"), "y")
    require_observed(table, "y")
    given = _one_column(companion(x, table, "x"), "x")
    predictor = given.values
    screen_values(table, "y", OUTLYING_IF_HEAVY)  # one small group may lie far from the rest
    screen_values(given, "x", OUTLYING_IF_HEAVY)
    codes, names = encode_groups(group)
    index = companion(codes, table, "group").values
    spec = InterceptSpecification(table, predictor, index, names, None)
    problem, seen = spec.problem, table.observed_rows
    if not np.ptp(predictor[seen]) or not np.ptp(table.values[seen]):
        name = "y" if np.ptp(predictor[seen]) else "x"
        raise ValueError(
            f"`{name}` is constant, so there is no slope to estimate. Check the column."
        )
    (xx, xy), (_, yy) = problem.sums.within
    groups = int((problem.sums.size > 0).sum())
    if seen.sum() > groups + 1 and yy - (xy**2 / xx if xx > 0 else 0.0) <= 1e-13 * seen.sum():
        raise ValueError(
            "`y` has no noise: within groups it is an exact function of `x`. Check that it is the "
            "outcome of each row."
        )
    if groups < 2 or seen.sum() == groups:
        cause = "only one group" if groups < 2 else "a single row in every group"
        if vague:
            raise ValueError(
                f'`group` has {cause}, so `prior="vague"` is improper. Use the default prior.'
            )
        warn(f"`group` has {cause}, so only the prior determines `intercept_sd`.")
    if not vague:
        stated = prior if isinstance(prior, InterceptPrior) else InterceptPrior()
        between = float(np.exp(problem.guess[3]) * problem.scale[1])
        spec = replace(spec, prior=resolve_prior(stated, problem.centre, problem.scale, between))
    return spec.build()
