"""Check a user's prior against a model, and fill in what it leaves open."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import (
    finite_array,
    listing,
    positive_definite,
    positive_number,
    require_order,
    square_matrix,
)
from latentzoo.models.common.table import Table
from latentzoo.models.linear.defaults import Defaults
from latentzoo.models.linear.prior import LinearPrior
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.linear.records import BY_CHANNEL, CONJUGATE, DENSE, Prior

_COLUMNS = "of the intercept, the covariates and the latents"


@dataclass(frozen=True, eq=False)
class ResolvedPrior:
    """A complete prior, as the graph states it and as a result saves it."""

    form: str  # "conjugate", "by_channel", "dense" or "vague"
    coef_mean: Array  # (p, k)
    coef_cov: Array  # (k, k), (p, k, k), or (p k, p k) one channel after another
    noise_df: Array  # (p,)
    # Only a starting value under the vague prior.
    noise_scale: Array  # (p, p), (p,) or, if shared, ()
    source_df: Array  # ()
    source_scale: Array  # (m, m); the identity for factor analysis
    default_noise: Array  # (); one if the noise's prior was left to the default

    def for_kernels(self, free_source_cov: bool, centred: bool, isotropic: bool) -> Prior:
        """Return the same prior in terms of precisions."""
        p, k = self.coef_mean.shape
        full, vague = self.noise_scale.ndim == 2, self.form == "vague"
        shared = self.noise_scale.ndim == 0
        scale = np.full(p, self.noise_scale) if shared else self.noise_scale
        structure = {"by_channel": BY_CHANNEL, "dense": DENSE}.get(self.form, CONJUGATE)
        precision = np.zeros((k, k)) if vague else _invert(self.coef_cov)
        if structure == BY_CHANNEL and full:
            structure = DENSE
            precision = np.einsum("ij,iab->iajb", np.eye(p), precision).reshape(p * k, p * k)
        known = k - len(self.source_scale)
        return Prior(
            structure=structure,
            coef_mean=np.array(self.coef_mean, order="C"),
            coef_precision=np.array(precision, order="C", ndmin=3),
            full_noise=full,
            shared_noise=shared,
            noise_df=np.array(self.noise_df),
            noise_scale=np.array(scale.reshape(p, -1) * (not vague), order="C"),
            free_source_cov=free_source_cov,
            source_df=float(self.source_df),
            source_scale=np.array(self.source_scale, order="C"),
            centred=centred,
            isotropic=isotropic,
            coupled=_coupled_columns(precision, known) if structure == BY_CHANNEL else k,
        )


def _coupled_columns(precision: Array, known: int) -> int:
    """Count the columns before those that are independent of all others in every channel."""
    linked = np.tril(precision.any(axis=0), -1).any(axis=1)
    return max(known, int(np.flatnonzero(linked).max(initial=-1)) + 1)


def _invert(cov: Array) -> Array:
    """Invert at unit diagonal, so that the units of one entry cannot spoil another."""
    sd = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    outer = sd[..., None] * sd[..., None, :]
    root = np.linalg.inv(np.linalg.cholesky(cov / outer))
    return root.mT @ root / outer


def vague_prior(defaults: Defaults) -> ResolvedPrior:
    """Return the improper prior, which is the conjugate one at ``D^-1 = Q = 0`` and df ``-k``."""
    p, k, guess = defaults.p, defaults.q, defaults.noise_guess
    return ResolvedPrior(
        "vague",
        coef_mean=defaults.coef_mean(),
        coef_cov=np.eye(k),
        noise_df=np.full(p, -float(k)),
        noise_scale=np.diag(guess) if defaults.full_noise else guess,
        source_df=np.array(0.0),
        source_scale=np.eye(0),
        default_noise=np.array(0.0),
    )


def _check_labels(prior: LinearPrior, table: Table, covariates: Table, full_noise: bool) -> None:
    noise = "full" if full_noise else "diagonal"
    if prior.noise not in {None, noise}:
        raise ValueError(
            f'`prior` was made for {prior.noise} noise but the model has `noise="{noise}"`, and '
            "degrees of freedom mean different things in the two. Pass the same `noise` to both."
        )
    made = [("channels", prior.channels, table), ("covariates", prior.covariates, covariates)]
    for name in ("noise_scale", "noise_df"):
        require_order(getattr(prior, name), table.columns, f"prior.{name}")
    if isinstance(prior.coef_mean, pd.DataFrame):
        require_order(prior.coef_mean, table.columns, "prior.coef_mean")
    for name in ("coef_mean", "coef_cov"):
        require_order(getattr(prior, name), ["intercept", *covariates.columns], f"prior.{name}", -1)
    for what, theirs, mine in made:
        if theirs is None or not mine.named_columns:
            continue
        if list(theirs) != list(mine.columns.astype(str)):
            raise ValueError(
                f"`prior` was made for the {what} {listing(theirs)}, but the model has "
                f"{listing(mine.columns)}. Use the same columns in the same order."
            )


def _coef_mean(value: Any, p: int, k: int) -> Array:
    mean = finite_array(value, "prior.coef_mean")
    if mean.shape not in {(), (k,), (p, k)}:
        raise ValueError(
            f"`prior.coef_mean` has shape {mean.shape}. Pass shape {(p, k)}: a row for each "
            f"channel and a column for each {_COLUMNS}."
        )
    return np.broadcast_to(mean, (p, k)).copy()


def _coef_cov(prior: LinearPrior, p: int, k: int) -> tuple[str, Array]:
    cov = finite_array(prior.coef_cov, "prior.coef_cov")
    if cov.shape == (p, k, k) or (cov.shape == (p * k, p * k) and p > 1):
        if prior.conjugate:
            raise ValueError(
                f"`prior.coef_cov` has shape {cov.shape}, which only the generalised prior takes. "
                f"Pass a {k} x {k} matrix, or drop `conjugate=True`."
            )
        cov = positive_definite(cov, "prior.coef_cov")
        if cov.ndim == 3:
            return "by_channel", cov
        return "dense", cov.reshape(k, p, k, p).transpose(1, 0, 3, 2).reshape(p * k, p * k)
    cov = square_matrix(cov, k, "prior.coef_cov", _COLUMNS)
    if prior.conjugate is False:
        return "by_channel", np.tile(cov, (p, 1, 1))
    return "conjugate", cov


def _degrees(value: Any, argument: str, dimension: int, shapes: set[tuple[int, ...]]) -> Array:
    df = finite_array(value, argument)
    if df.shape not in shapes:
        raise ValueError(f"`{argument}` has shape {df.shape}. Pass a single number.")
    if (df <= dimension - 1).any():
        raise ValueError(
            f"`{argument}` is {df.min():g}, which makes the prior improper. In dimension "
            f"{dimension} it must be above {dimension - 1}."
        )
    return df


def _noise(prior: LinearPrior, defaults: Defaults, form: str) -> tuple[Array, Array]:
    p, full = defaults.p, defaults.full_noise
    given = defaults.noise_df() if prior.noise_df is None else prior.noise_df
    shapes: set[tuple[int, ...]] = {()} if full else {(), (p,)}
    df = np.full(p, _degrees(given, "prior.noise_df", p if full else 1, shapes))
    stated = prior.noise_scale
    if stated is None:
        stated = defaults.balanced_noise_scale(df, form == "conjugate" and prior.coef_cov is None)
    scale = finite_array(stated, "prior.noise_scale")
    if not full and scale.shape in {(), (p,)}:  # without forming a p x p matrix
        diagonal = np.full(p, scale)
        return df, positive_definite(diagonal[:, None, None], "prior.noise_scale")[:, 0, 0]
    scale = square_matrix(scale, p, "prior.noise_scale", "channel")
    return df, scale if full else np.diag(scale).copy()


def _shared_noise(prior: LinearPrior, defaults: Defaults) -> tuple[Array, Array]:
    df = _degrees(2.0 if prior.noise_df is None else prior.noise_df, "prior.noise_df", 1, {()})
    given = defaults.noise_scale(df).mean() if prior.noise_scale is None else prior.noise_scale
    return np.full(defaults.p, df), np.array(positive_number(given, "prior.noise_scale"))


def _sources(prior: LinearPrior, defaults: Defaults, free: bool) -> tuple[Array, Array]:
    m = defaults.m
    if not free:
        if prior.source_df is not None or prior.source_scale is not None:
            raise ValueError(
                "`prior` sets `source_df` or `source_scale`, but this model has no source "
                "covariance. Leave them out, or use `source_separation` with Gaussian sources."
            )
        return np.array(0.0), np.eye(m)
    given = defaults.source_df() if prior.source_df is None else prior.source_df
    df = _degrees(given, "prior.source_df", m, {()})
    scale = defaults.source_scale(float(df)) if prior.source_scale is None else prior.source_scale
    return df, square_matrix(scale, m, "prior.source_scale", "source")


def resolve_prior(
    prior: LinearPrior, defaults: Defaults, covariates: Table, free_source_cov: bool, shared: bool
) -> ResolvedPrior:
    """Return the complete prior."""
    p, m, k = defaults.p, defaults.m, defaults.q + defaults.m
    _check_labels(prior, defaults.table, covariates, defaults.full_noise)
    mean = defaults.coef_mean() if prior.coef_mean is None else _coef_mean(prior.coef_mean, p, k)
    source_df, source_scale = _sources(prior, defaults, free_source_cov)
    if prior.coef_cov is None:
        conjugate = defaults.full_noise or not m if prior.conjugate is None else prior.conjugate
        typical = np.diag(source_scale) / max(float(source_df) - m - 1.0, 1.0)
        form = "conjugate" if conjugate else "by_channel"
        cov = defaults.coef_cov(conjugate, typical)
    else:
        form, cov = _coef_cov(prior, p, k)
    noise = _shared_noise(prior, defaults) if shared else _noise(prior, defaults, form)
    default_noise = np.array(float(prior.noise_scale is None))
    return ResolvedPrior(form, mean, cov, *noise, source_df, source_scale, default_noise)
