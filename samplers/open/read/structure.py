"""Read a model: its variables, its normal terms, and what else depends on each variable."""

from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType
from pytensor.xtensor.type import XTensorType

from latentzoo.samplers.base import State
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.open.read import forms
from latentzoo.samplers.open.read.expansion import Expander
from latentzoo.samplers.open.read.expressions import Names, Program, Values, real
from latentzoo.samplers.open.read.operations import INTERPRETED, core
from latentzoo.samplers.open.read.terms import Term

_MOST_TRIALS = 30
"""For each row. Beyond that, exact weights cost too much and mix too slowly."""
_FAR = 1e4


@dataclass(eq=False)
class Unknown:
    """A free variable. Its value in PyMC's own point is the transform's `forward`."""

    rv: Variable
    value: Variable
    transform: Any
    shape: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return str(self.rv.name)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @cached_property
    def forward(self) -> Variable:
        return self.transform.forward(self.rv, *self.rv.owner.inputs) if self.transform else self.rv

    @cached_property
    def backward(self) -> Variable:
        if self.transform is None:
            return self.value
        return self.transform.backward(self.value, *self.rv.owner.inputs)

    @cached_property
    def log_jacobian(self) -> Variable:
        if self.transform is None:
            return real(0.0)
        return self.transform.log_jac_det(self.value, *self.rv.owner.inputs).sum()

    @cached_property
    def log_prior(self) -> Variable:
        return pm.logp(self.rv, self.rv, warn_rvs=False)

    def prior_at(self, values: Values) -> Array:
        """Return the graph's own log prior of each entry."""
        try:
            return values[self.log_prior]
        except ParameterValueError:
            return np.full(self.shape, -np.inf)


@dataclass(eq=False)
class Density:
    """A random variable's or a potential's part of the log density."""

    variable: Variable
    needs: Names
    terms: list[Term] | None = None  # None unless it is normal, perhaps given random weights
    why_not: str = ""

    @property
    def name(self) -> str:
        return str(self.variable.name)


def _kind(rv: Variable) -> str:
    return type(rv.owner.op).__name__.strip("_").removesuffix("RV")


class Structure:
    """All that the rules need to know of a model, with its data as they are now."""

    def __init__(self, model: pm.Model) -> None:
        self.model, self.program = model, Program(model)
        self.unknowns = {
            rv.name: Unknown(rv, model.rvs_to_values[rv], model.rvs_to_transforms[rv])
            for rv in model.free_RVs
        }
        with pytensor.config.change_flags(mode=INTERPRETED):
            start = make_initial_point_fn(model=model, return_transformed=True)(0)
        names = [unknown.value.name for unknown in self.unknowns.values()]
        self.initial_point: State = {name: np.asarray(start[name]) for name in names}
        self.set_point(self.program.initial, self.initial_point)
        for name, unknown in self.unknowns.items():
            unknown.shape = np.shape(self.program.initial.state[name])
        with np.errstate(all="ignore"):
            self.bounds = {name: self._bounds(unknown) for name, unknown in self.unknowns.items()}
            """What an elementwise transform allows, if it does not depend on other variables."""
            lows = {name: pair[0] for name, pair in self.bounds.items() if pair is not None}
            positive = {self.unknowns[name].rv for name, low in lows.items() if (low >= 0).all()}
            self.expand = Expander(self.program, positive)
            self.densities = {rv.name: self._density(rv) for rv in model.basic_RVs}
        for potential in model.potentials:
            why = f"the potential `{potential.name}` depends on it"
            needs = self.program.needs(potential)
            self.densities[potential.name] = Density(potential, needs, None, why)

    def set_point(self, values: Values, point: State, names: Container[str] | None = None) -> None:
        """Set the variables that a point of PyMC's holds, or some of them."""
        for name, unknown in self.unknowns.items():  # parents come first
            if unknown.value.name in point and (names is None or name in names):
                values.set(unknown.value.name, np.asarray(point[unknown.value.name]))
            elif not self.transform_needs(name):
                continue
            values.set(name, np.asarray(values[unknown.backward]))

    def state_at(self, point: State) -> State:
        """Return the state at a point of PyMC's, with initial values for what that lacks."""
        self.set_point(values := Values(self.program, {}), self.initial_point | point)
        return {name: values.state[name] for name in self.unknowns}

    def point(self, values: Values, names: Any = None) -> State:
        """Return some variables, or all, as PyMC's point holds them."""
        chosen = (self.unknowns[name] for name in names or self.unknowns)
        return {unknown.value.name: np.asarray(values[unknown.forward]) for unknown in chosen}

    def children(self, name: str) -> list[Density]:
        """Return the densities that depend on a variable, apart from its own."""
        return [d for d in self.densities.values() if name in d.needs and d.name != name]

    def terms_with(self, *names: str) -> list[Term]:
        """Return the normal terms that depend on any of these variables."""
        terms = (term for density in self.densities.values() for term in density.terms or ())
        return [term for term in terms if term.needs.intersection(names)]

    def transform_needs(self, name: str) -> Names:
        """Return the other variables that move the bounds of this one."""
        unknown = self.unknowns.get(name)
        if unknown is None:
            return frozenset()
        return self.program.needs(unknown.backward) - {unknown.value.name}

    def _bounds(self, unknown: Unknown) -> tuple[Array, Array] | None:
        transform = unknown.transform
        known = type(transform) in (LogTransform, LogOddsTransform) or hasattr(transform, "bounds")
        if not (known or isinstance(transform, IntervalTransform)):
            return None
        if self.transform_needs(unknown.name):
            return None
        far = ({unknown.value.name: np.full(unknown.shape, end)} for end in (-_FAR, _FAR))
        ends = [Values(self.program, state)[unknown.backward] for state in far]
        low, high = np.sort(np.reshape(ends, (2, -1)), axis=0)
        # A side with no bound may come back as the number itself.
        return np.where(low == -_FAR, -np.inf, low), np.where(high == _FAR, np.inf, high)

    def _density(self, rv: Variable) -> Density:
        density = Density(rv, self.program.needs(rv, *rv.owner.inputs))
        density.why_not = f"`{rv.name}` ({_kind(rv)}) is not normal in it"
        if isinstance(rv.type, XTensorType):
            density.why_not = f"`{rv.name}` is written with `pymc.dims`, which has no updates"
            return density
        try:
            parts = forms.normal_parts(rv, rv)
            if self._is_random(rv, *(field for part in parts or () for field in part)):
                density.why_not = f"the density of `{rv.name}` is random, as with minibatches"
            elif parts is not None and all(self.program.initial[real(p.applies)] for p in parts):
                density.terms = [
                    Term(rv.name, i, part, self.expand) for i, part in enumerate(parts)
                ]
            elif (binomial := forms.binomial_form(rv)) and not self._is_random(rv, *binomial):
                self._read_logistic(density, *binomial)
        except RecursionError:
            density.why_not = f"the expression of `{rv.name}` is too deep to follow"
        except np.linalg.LinAlgError:
            density.why_not = f"the covariance of `{rv.name}` is singular at the initial point"
        return density

    def _is_random(self, rv: Variable, *parameters: Any) -> bool:
        """Whether a value or its parameters are drawn afresh whenever they are computed."""
        given = [x for x in (self.model.rvs_to_values[rv], *parameters) if isinstance(x, Variable)]
        return any(isinstance(x.type, RandomType) for x in ancestors(given, self.model.basic_RVs))

    def _read_logistic(self, density: Density, trials: Variable, chance: Variable) -> None:
        rv, program = density.variable, self.program
        shape = np.broadcast_shapes(*map(program.shape, (rv, trials, chance)))
        picked = self.expand(chance).broadcast(shape).selection()
        if picked is None or picked.atom in program.names or program.needs(trials):
            return
        if not isinstance(core(picked.atom), ps.Sigmoid):
            return
        counts = np.broadcast_to(program.initial[trials], shape).ravel()
        if counts.sum() > _MOST_TRIALS * len(counts) + 5000:
            density.why_not = (
                f"`{rv.name}` has too many trials ({counts.sum():,.0f}) for Polya-Gamma weights"
            )
            return
        # Rows with the same logit share one weight, and a survey has far fewer cells than rows.
        logit = picked.atom.owner.inputs[0].ravel()
        example, cell = self.expand(logit).take(picked.at).alike()
        successes = pt.zeros(len(example))[cell].inc((real(rv) * np.ones(shape)).ravel())
        part, totals = forms.Normal(logit[picked.at[example]]), np.bincount(cell, counts)
        density.terms = [Term(rv.name, 0, part, self.expand, (totals, successes))]
