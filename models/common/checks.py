"""Checks on arguments, with messages that name the argument, the cause and the remedy."""

import importlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.models.io.containers import unit_of
from latentzoo.samplers.kernels.dense import Array


class DataWarning(UserWarning):
    """The data can be fitted, but something about them will shape the answer."""


class ConvergenceWarning(UserWarning):
    """Chains disagree or are too short, or an optimiser has not reached a sound optimum."""


class ModeWarning(UserWarning):
    """The chains stay in one mode of the posterior, and another may matter as much."""


class ResidualWarning(UserWarning):
    """A fit's residuals show something that the model leaves out."""


_INNER_MODULES = ("latentzoo", "contextlib")  # the latter runs our context managers
_RECORD: ContextVar[list[str] | None] = ContextVar("record", default=None)


@contextmanager
def recording() -> Iterator[list[str]]:
    """Collect what `warn` says, whether or not it is shown. Nested calls share one record."""
    outer = _RECORD.get()
    record = [] if outer is None else outer
    token = _RECORD.set(record)
    try:
        yield record
    finally:
        _RECORD.reset(token)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the line of the user's code that called into the package."""
    if (record := _RECORD.get()) is not None:
        record.append(message)
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INNER_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def optional_module(name: str, extra: str, purpose: str) -> Any:
    """Import a module that comes with one of the package's extras."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(
            f"{purpose} needs the `{extra}` extra: install `latentzoo[{extra}]`."
        ) from None


def listing(labels: Iterable[Any], most: int = 6) -> str:
    """Spell out a few labels."""
    words = [repr(label.item() if isinstance(label, np.generic) else label) for label in labels]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def whole_number(value: Any, argument: str, least: int = 1) -> int:
    """Return an integer argument."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{argument}` is {value!r}. Pass a whole number, at least {least}.")
    return int(value)


class NoLatents(int):
    """The zero that `cross_validate` gives a builder, which would be a slip from anyone else."""


def checked_seed(random_seed: Any) -> int:
    """Return a seed that can be stored with the result."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**63))
    return whole_number(random_seed, "random_seed", least=0)


def checkpoint_path(value: Any) -> Path | None:
    """Return the path of a file to write, whose folder must exist."""
    if value is None:
        return None
    path = Path(value).expanduser() if isinstance(value, str | PathLike) else None
    if path is None or path.is_dir() or not path.parent.is_dir():
        shown = value if path is None else str(path)
        raise ValueError(f"`checkpoint` is {shown!r}. Pass a file's name in a folder that exists.")
    return path


def positive_number(value: Any, argument: str) -> float:
    """Return a finite argument above zero."""
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not real or not 0 < value < np.inf:
        raise ValueError(f"`{argument}` is {value!r}. Pass a finite number above zero.")
    return float(value)


def probability(value: Any, argument: str) -> float:
    """Return an argument strictly between zero and one."""
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise ValueError(f"`{argument}` is {value!r}. Pass a probability such as 0.9.")
    return float(value)


def choice(value: Any, argument: str, options: Iterable[str]) -> str:
    """Return an argument that must be one of a few words."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{argument}` is {value!r}. Choose from {listing(options, 20)}.")
    return value


def finite_array(value: Any, argument: str) -> Array:
    """Return a copy as finite floats."""
    if unit := unit_of(value):
        raise ValueError(
            f"`{argument}` is in {unit}. Pass plain numbers, in the units of the data."
        )
    try:
        value = (
            np.ma.filled(value.astype(float), np.nan)
            if isinstance(value, np.ma.MaskedArray)
            else value
        )
        if np.iscomplexobj(value):
            raise TypeError("they are complex")
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{argument}` must hold real numbers only ({error}).") from None
    if not np.isfinite(array).all():
        raise ValueError(f"`{argument}` contains NaN or infinity. Give finite numbers.")
    return array


def positive_definite(matrix: Array, argument: str) -> Array:
    """Return a covariance, or a stack of them, exactly symmetric. Units do not affect the test."""
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    if (diagonal <= 0).any():
        raise ValueError(
            f"`{argument}` is not positive definite: its diagonal has a zero or negative entry, "
            "so the prior is improper. Give every variance a positive value."
        )
    unit = matrix / np.sqrt(diagonal)[..., None] / np.sqrt(diagonal)[..., None, :]
    if np.abs(unit - unit.mT).max(initial=0.0) > 1e-6:
        raise ValueError(f"`{argument}` is not symmetric. Pass a covariance, not its factor.")
    smallest = np.linalg.eigvalsh(unit).min(initial=1.0)
    if smallest <= 1e-15 * matrix.shape[-1]:
        raise ValueError(
            f"`{argument}` is not positive definite: scaled to a unit diagonal, its smallest "
            f"eigenvalue is {smallest:.2g}. Check its entries, or add a little to its diagonal."
        )
    return np.ascontiguousarray(0.5 * (matrix + matrix.mT))


def square_matrix(value: Any, size: int, argument: str, meaning: str) -> Array:
    """Return a covariance given as a number, a diagonal or a matrix."""
    array = finite_array(value, argument)
    if array.shape in {(), (size,)}:
        array = np.diag(np.broadcast_to(array, size))
    if array.shape != (size, size):
        raise ValueError(
            f"`{argument}` has shape {array.shape}. Pass a number, a diagonal of length {size} or "
            f"a {size} x {size} matrix, with one row for each {meaning}."
        )
    return positive_definite(array, argument)


def dependent_columns(values: Array, tolerance: float = 1e-7) -> np.ndarray:
    """Return the positions of the columns that take part in a linear dependence."""
    norm = np.linalg.norm(values, axis=0)
    unit = values / np.where(norm > 0, norm, 1.0)
    _, singular, right = np.linalg.svd(np.linalg.qr(unit, mode="r"))
    null = right[int((singular > tolerance).sum()) :]
    return np.flatnonzero(np.linalg.norm(null, axis=0) > 1e-4)


def duplicate_columns(values: Array) -> list[np.ndarray]:
    """Group the columns that are equal up to units and sign. None may be constant."""
    unit = np.nan_to_num((values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0))
    # Equal columns have equal random projections, which avoids comparing every pair.
    probe = np.random.default_rng(0).standard_normal((3, len(unit))) / np.sqrt(len(unit))
    _, group, count = np.unique(
        np.round(np.abs(probe @ unit), 6), axis=1, return_inverse=True, return_counts=True
    )
    return [np.flatnonzero(group.ravel() == g) for g in np.flatnonzero(count > 1)]


def require_order(value: Any, labels: Any, argument: str, axis: int = 0) -> None:
    """Refuse a Series or DataFrame that would be misread by position along `labels`."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return
    given, expected = value.axes[axis], [str(label) for label in labels]
    places = {label: i for i, label in enumerate(expected)}
    misplaced = any(places.get(str(label), i) != i for i, label in enumerate(given))
    if misplaced and not given.equals(pd.RangeIndex(len(given))):
        raise ValueError(
            f"`{argument}` is labelled {listing(given)}, but is read by position as "
            f"{listing(expected)}. Put them in the same order."
        )
