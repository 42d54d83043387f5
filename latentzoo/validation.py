"""Choose the number of latents by held-out predictive density."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from latentzoo.diagnostics import ConvergenceWarning
from latentzoo.fitting import fit
from latentzoo.models.common.checks import (
    DataWarning,
    NoLatents,
    ResidualWarning,
    checked_seed,
    warn,
    whole_number,
)
from latentzoo.models.common.specification import Specification
from latentzoo.prediction import score
from latentzoo.progress import progress
from latentzoo.samplers.drivers.executors import outcome, require_executor, submit
from latentzoo.samplers.drivers.interrupts import guarding
from latentzoo.samplers.graph import current_recipe


def _assign_folds(spec: Specification, folds: int, rng: np.random.Generator | None) -> np.ndarray:
    """Give each row a fold: whole trials if there are enough, and else blocks of rows."""
    lengths = np.array([length for length in spec.table.lengths if length])
    if len(lengths) < folds:
        if rng is not None and not spec.independent_rows:
            raise ValueError(
                "`shuffle` would scatter the rows of a time series. Leave it out, or use no more "
                "`folds` than there are trials."
            )
        lengths = np.ones(lengths.sum(), dtype=int)
    if len(lengths) < folds:
        raise ValueError(f"`folds` is {folds} but `data` has {len(lengths)} rows. Use fewer folds.")
    fold = np.arange(len(lengths)) * folds // len(lengths)
    return np.repeat(fold if rng is None else rng.permutation(fold), lengths)


def _select(spec: Specification, chosen: np.ndarray) -> tuple[Any, dict[str, Any]]:
    """Return the data and row inputs of some rows; a time series is cut into unbroken runs."""
    rows = np.flatnonzero(chosen)
    trial = np.repeat(np.arange(len(spec.table.lengths)), spec.table.lengths)[rows]
    runs = np.split(rows, np.flatnonzero((np.diff(rows) > 1) | (np.diff(trial) > 0)) + 1)
    return spec.select(spec.table.values, spec.table.columns, runs), spec.select_inputs(runs)


def _held_out_score(
    build: Callable[[], pm.Model],
    method: str,
    options: dict[str, Any],
    test: tuple[Any, dict[str, Any]],
    context: str,
) -> tuple[float, bool]:
    """Fit one fold; return the score of its held-out rows, and whether the fit converged."""

    @contextmanager
    def explained() -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            remedy = "`shuffle=True` or more `folds` may also help."
            raise ValueError(f"{context}: {error} {remedy}") from None

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # reported once, for all folds
        warnings.simplefilter("ignore", DataWarning)  # the builder reported on all the data
        warnings.simplefilter("ignore", ResidualWarning)  # some candidates are meant to be poor
        with explained():
            model = build()
        idata = fit(model, method, **options)
        if idata.attrs.get("interrupted"):
            raise KeyboardInterrupt
        with explained():
            return score(idata, test[0], **test[1]), bool(idata.attrs["converged"])


def cross_validate(
    builder: Callable[..., pm.Model],
    data: Any,
    n_latents: Iterable[int],
    *,
    folds: int = 5,
    shuffle: bool = False,
    method: str | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    fit_options: dict[str, Any] | None = None,
    executor: Any = None,
    **builder_options: Any,
) -> pd.DataFrame:
    """Compare numbers of latents by the log predictive density of held-out rows.

    Each fold's model, default prior included, is built from its training rows alone.

    Parameters
    ----------
    builder : callable
        Such as `factor_analysis`; called as ``builder(data, n, **builder_options)``.
    data
        As for the builder.
    n_latents : iterable of int
        The candidates. In the linear family zero is one: the model with no latents.
    folds : int
        Whole trials are held out if there are at least this many, and otherwise blocks of
        consecutive rows, which stays honest when neighbouring rows are correlated.
    shuffle : bool
        Assign rows or trials to folds at random, as suits rows that were sorted.
    method : str, optional
        The method of `fit`: "em" where the model has it, and else "gibbs".
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
    fit_options : dict, optional
        Further arguments of `fit`.
    executor : Dask Client or concurrent.futures executor, optional
        Where the fits run, each on one core. The scores do not depend on it.
    **builder_options
        Such as `covariates`, or the conditions in `evoked`, which are split with the data.

    Returns
    -------
    pandas.DataFrame
        For each candidate: ``score``, the held-out log density per row, and its standard error
        over folds ``score_se``; ``difference`` from the best, with its paired
        ``difference_se``; ``best``; and whether every fit ``converged``. After Ctrl-C,
        the candidates that were not finished have NaN.

    Examples
    --------
    >>> import latentzoo as lz
    >>> ratings = lz.datasets.applicants().data
    >>> table = lz.cross_validate(lz.factor_analysis, ratings, [1, 3], progressbar=False)
    >>> table.index.tolist()
    [1, 3]
    """
    if not callable(builder):
        raise TypeError(
            "`builder` must be a function, as in "
            "`lz.cross_validate(lz.factor_analysis, data, [1, 2, 3])`."
        )
    listed = list(n_latents) if isinstance(n_latents, Iterable) else []
    if not listed:
        raise ValueError(f"`n_latents` is {n_latents!r}. List the candidates, as in `range(1, 7)`.")
    counts = dict.fromkeys(whole_number(count, "n_latents", least=0) for count in listed)
    candidates = [count or NoLatents(0) for count in counts]
    folds, rng = whole_number(folds, "folds", 2), np.random.default_rng(checked_seed(random_seed))
    specs = [current_recipe(builder(data, count, **builder_options)) for count in candidates]
    if not specs[0].predicts_new_rows:
        raise ValueError(
            "The model's coefficients or correlation matrix belong to its own rows, so whole rows "
            "cannot be held out. Set scattered entries to NaN and compare `predict` on those."
        )
    method = method or ("em" if all("em" in spec.optimising_methods for spec in specs) else "gibbs")
    fold = _assign_folds(specs[0], folds, rng if shuffle else None)
    totals, converged = np.full((len(specs), folds), np.nan), np.ones(len(specs), dtype=bool)
    if executor is not None:
        require_executor(executor)
    settings: dict[str, Any] = {"progressbar": False} | ({} if executor is None else {"cores": 1})

    def task(i: int, f: int) -> tuple[Any, ...]:
        (train, known), test = _select(specs[i], fold != f), _select(specs[i], fold == f)
        build = partial(builder, train, candidates[i], **(builder_options | known))
        options = settings | {"random_seed": checked_seed(rng)} | (fit_options or {})
        return build, method, options, test, f"With fold {f + 1} of {folds} held out"

    places = list(np.ndindex(totals.shape))
    if executor is None:
        outcomes: Iterable[Any] = (_held_out_score(*task(*place)) for place in places)
        futures = []
    else:
        futures = [submit(executor, _held_out_score, *task(*place)) for place in places]
        outcomes = (outcome(executor, future) for future in futures)
    # Threads that change the warning filters at once could leave them changed.
    with (
        warnings.catch_warnings(),
        guarding(),
        progress("cross-validation, fits", len(places), progressbar) as report,
    ):
        try:
            for (i, f), (total, settled) in zip(places, outcomes, strict=True):
                totals[i, f] = total
                converged[i] &= settled
                report(1)
        except KeyboardInterrupt:
            if np.isnan(totals[0]).any():
                raise
        finally:
            for future in futures:
                future.cancel()
    if np.isnan(totals[-1, -1]):
        warn("Interrupted. The candidates that were not finished have no score.", UserWarning)
    if not converged.all():
        warn(
            f"Some fits did not converge for n_latents {np.array(candidates)[~converged].tolist()}."
            " Their scores may be too low; pass longer runs in `fit_options`.",
            ConvergenceWarning,
        )
    mean, per_row = totals.sum(axis=1) / len(fold), totals / np.bincount(fold)
    best = int(np.nanargmax(mean))
    columns = {
        "score": mean,
        "score_se": per_row.std(axis=1, ddof=1) / np.sqrt(folds),
        "difference": mean - mean[best],
        "difference_se": (per_row - per_row[best]).std(axis=1, ddof=1) / np.sqrt(folds),
        "best": np.arange(len(mean)) == best,
        "converged": converged & ~np.isnan(mean),
    }
    return pd.DataFrame(columns, index=pd.Index(list(counts), name="n_latents"))
