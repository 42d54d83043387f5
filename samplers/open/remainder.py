"""PyMC's own steps, for the variables that no rule claims."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from threading import Lock
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import CompoundStep

from latentzoo.samplers.base import State
from latentzoo.samplers.steps import leave_to_nuts

_SCALAR = "NumPy scalar"
TARGET_ACCEPT = 0.9  # above PyMC's, since one step size must serve every conditional


def require_acceptance_rate(target_accept: Any) -> None:
    """Refuse a `target_accept` that NUTS could not aim at."""
    is_rate = isinstance(target_accept, float | np.floating) and 0 < target_accept < 1
    if target_accept is not None and not is_rate:
        raise ValueError(
            f"`target_accept` is {target_accept!r}. Pass a number between 0 and 1, such as 0.95."
        )


def pymc_steps(model: pm.Model, names: Sequence[str], target_accept: float | None) -> list[Any]:
    """Return the steps that PyMC would choose for these variables: NUTS, where it can."""
    if not names:
        return []
    taken = [model.rvs_to_values[rv] for rv in model.free_RVs if rv.name not in names]
    with leave_to_nuts():
        chosen = assign_step_methods(model, _holding(taken))[1]
    nuts = {"target_accept": target_accept or TARGET_ACCEPT}
    options = {"nuts": nuts} if pm.NUTS in chosen else {}
    with model:
        steps = instantiate_steppers(model, [], chosen, step_kwargs=options)
    return steps if isinstance(steps, list) else [steps]


def _holding(values: list[Any]) -> CompoundStep:
    """Return a step that does nothing but keep PyMC from assigning these values."""
    return CompoundStep([SimpleNamespace(vars=values, stats_dtypes=[], stats_dtypes_shapes={})])


def _plain(state: Any) -> Any:
    """Turn a step's state into what a checkpoint can hold."""
    if isinstance(state, np.generic):  # PyMC insists on the very type
        return {_SCALAR: np.asarray(state)}
    if is_dataclass(state):
        return {field.name: _plain(getattr(state, field.name)) for field in fields(state)}
    return [_plain(part) for part in state] if isinstance(state, list | tuple) else state


def _like(example: Any, plain: Any) -> Any:
    """Invert `_plain`, given another state of the same step."""
    if isinstance(plain, dict) and _SCALAR in plain:
        return plain[_SCALAR][()]
    if is_dataclass(example):
        kind: Any = type(example)
        return kind(**{name: _like(getattr(example, name), part) for name, part in plain.items()})
    if hasattr(example, "_make"):
        return example._make(plain)
    if isinstance(example, list | tuple) and len(example) == len(plain):
        return type(example)(map(_like, example, plain))
    return plain


class Remainder:
    """One compiled copy of the steps. Chains take turns with it, each with its own tuning."""

    def __init__(self, model: pm.Model, names: Sequence[str], target_accept: float | None) -> None:
        self._steps = CompoundStep(pymc_steps(model, names, target_accept))
        self._untuned, self._lock = self._steps.sampling_state, Lock()

    def begin(self, rng: Generator, tune: int) -> Any:
        """Return the tuning of a new chain."""
        with self._lock:
            self._steps.sampling_state = self._untuned
            self._steps.setup_chain(rng, tune, 0)
            return _plain(self._steps.sampling_state)

    @contextmanager
    def lent(self, chain: Any, tuning: bool) -> Iterator[None]:
        """Load ``chain.tuning`` into the steps, and afterwards write it back."""
        with self._lock:
            self._steps.sampling_state = _like(self._untuned, chain.tuning)
            if not tuning:
                self._steps.stop_tuning()
            yield
            chain.tuning = _plain(self._steps.sampling_state)

    def step(self, point: State) -> tuple[State, bool]:
        """Return the next point, and whether NUTS diverged on the way."""
        point, statistics = self._steps.step(point)
        return point, any(each.get("diverging", False) for each in statistics)
