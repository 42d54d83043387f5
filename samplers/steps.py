"""Blocked Gibbs and ICM as PyMC step methods."""

import inspect
import logging
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from math import prod
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import sample
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.basic import Variable

from latentzoo.samplers.base import DIVERGING, Chain, State, Update
from latentzoo.samplers.drivers.interrupts import guarding
from latentzoo.samplers.drivers.thinning import WarmUp, choose_thin
from latentzoo.samplers.drivers.threads import single_threaded_blas
from latentzoo.samplers.graph import current_recipe, find_edit, mark_of
from latentzoo.samplers.kernels.transforms import Description, constrain, unconstrain

_log = logging.getLogger("pymc")
_claiming: ContextVar[bool] = ContextVar("claiming", default=True)
_BATCH, _SMALL = 25, 50_000  # draws made at once, if each has no more than so many values
_ONE_DRAW = np.ones(1, dtype=bool)


@contextmanager
def leave_to_nuts() -> Iterator[None]:
    """Stop `BlockedGibbs` from claiming variables, so that PyMC may hand the model to nutpie."""
    token = _claiming.set(False)
    try:
        yield
    finally:
        _claiming.reset(token)


def _asks_for_nuts(free: Sequence[str]) -> bool:
    """Whether the running `pm.sample` has settings for NUTS that only these variables could use.

    PyMC shows a step no arguments while it chooses one, and would then refuse them as unused.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not inspect.unwrap(sample).__code__:
        frame = frame.f_back
    call = {} if frame is None else frame.f_locals
    if call.get("nuts_sampler") is not None:
        return True
    return "nuts" in call.get("kwargs", ()) and len(call["model"].free_RVs) == len(free)


@dataclass_state
class SweepState(StepMethodState):
    """What PyMC saves of a step, so that it can go on to the same draws."""

    tune: bool
    progress: Any


def _describe(transform: Any) -> Description:
    """Return a PyMC transform as `constrain` knows it."""
    return None if transform is None else getattr(transform, "bounds", transform.name)


def describe_step(step: BlockedStep, updates: Sequence[Update]) -> str:
    """Return a step's name, and a line for each of its updates."""
    lines = [f"  {u.name} [{', '.join(u.variables)}]: {u.kind}" for u in updates]
    return "\n".join([type(step).__name__, *lines])


class _SweepStep(BlockedStep):
    """A step that updates all the variables of a builder's model together."""

    _state_class = StepMethodState
    updates: tuple[Update, ...]

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        # PyMC would split an unblocked step into one per variable.
        kwargs["blocked"] = True
        return super().__new__(cls, *([] if vars is None else [vars]), **kwargs)

    def __init__(self, vars: Any, model: pm.Model | None, rng: Any) -> None:
        self._model = model = pm.modelcontext(model)
        self._read_model()
        mark = mark_of(model.basic_RVs)
        assert mark is not None
        self.vars = [model.rvs_to_values[model[name]] for name in mark.free]
        if vars is not None and set(get_value_vars_from_user_vars(vars, model)) != set(self.vars):
            raise ValueError(
                f"`vars` must be all of {list(mark.free)}: {type(self).__name__} moves them "
                "together. Leave `vars` out, or give every one of them to another step method."
            )
        self._slots = {
            name: (value.name, _describe(model.rvs_to_transforms[model[name]]))
            for name, value in zip(mark.free, self.vars, strict=True)
        }
        self.rng = get_random_generator(rng)
        self.tune = True

    @abstractmethod
    def _read_model(self) -> None:
        """Check the graph and take its present data."""

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune = tune > 0  # beside other steps, PyMC does not reset it between chains
        self._read_model()  # the model may have changed since the step was made

    def _state(self, point: State) -> State:
        # A worker of PyMC's overwrites the arrays that it hands over, so they are copied.
        slots = self._slots.items()
        return {name: constrain(how, np.array(point[slot])) for name, (slot, how) in slots}

    def _values(self, state: State) -> State:
        slots = self._slots.items()
        return {slot: np.asarray(unconstrain(how, state[name])) for name, (slot, how) in slots}

    def __str__(self) -> str:
        return describe_step(self, self.updates)


class BlockedGibbs(_SweepStep):
    """The blocked Gibbs sweep of a latentzoo model. `pm.sample()` picks it unasked.

    Parameters
    ----------
    vars : list of variables, optional
        All the variables that the builder made, which is the default.
    model : pymc.Model, optional
        Taken from the context if not given.
    thin : int, optional
        Sweeps per draw. By default each chain chooses from its warm-up.
    rng : int or numpy.random.Generator, optional
        Seed for calling `step` directly; `pm.sample` seeds each chain itself.

    Examples
    --------
    >>> import latentzoo as lz
    >>> model = lz.factor_analysis(lz.datasets.applicants().data, n_factors=2)
    >>> print(lz.BlockedGibbs(model=model))  # doctest: +ELLIPSIS
    BlockedGibbs
      quiet channels [noise_var]: ...
    """

    name = "blocked_gibbs"
    _state_class = SweepState

    def __init__(
        self,
        vars: Sequence[Variable] | None = None,
        *,
        model: pm.Model | None = None,
        thin: int | None = None,
        rng: Any = None,
        blocked: bool = True,
        initial_point: State | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(vars, model, rng)
        if thin is not None and (not isinstance(thin, int | np.integer) or thin < 1):
            raise ValueError(f"`thin` is {thin!r}. Pass a whole number of sweeps, at least 1.")
        self._fixed_thin = None if thin is None else int(thin)
        self._begin(tune=0)
        self.default_tune_steps = self._sampler.default_tune
        kinds = {name: bool if name == DIVERGING else float for name in self._sampler.statistics}
        self.stats_dtypes_shapes: dict[str, Any] = {name: (kinds[name], []) for name in kinds}
        self.stats_dtypes = [kinds]
        if self._sampler.needs_compiling():
            _log.info("Compiling latentzoo's kernels; they are cached for later runs.")
        # Forked workers then inherit the kernels instead of each loading or compiling them.
        spare = np.random.default_rng(0)
        self._sampler.chain(self._sampler.any_start(spare), spare, 0).advance(_ONE_DRAW, 1, False)

    def _read_model(self) -> None:
        self._sampler = current_recipe(self._model).sampler("gibbs")
        self.updates = self._sampler.updates
        self._chain: Chain | None = None
        self._last: State = {}
        self._ahead: list[tuple[State, dict[str, float]]] = []

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        with single_threaded_blas():
            super().setup_chain(rng, tune, draws)
        self._begin(tune)

    def _begin(self, tune: int) -> None:
        self._warm_up = WarmUp(self._sampler, tune)
        self._thin = self._fixed_thin or self._sampler.default_thin
        self._tuning_left = tune

    @property
    def progress(self) -> tuple[Any, ...]:
        """The tuning, and the chain if it can be saved."""
        chain, warm_up = self._chain, self._warm_up
        saved = None if chain is None or chain.saved is None else (self._start, chain.snapshot())
        tuning = warm_up.batches, self._thin, self._tuning_left
        return warm_up.tune, *tuning, self._last, saved, list(self._ahead)

    @progress.setter
    def progress(self, progress: tuple[Any, ...]) -> None:
        self._begin(progress[0])
        self._warm_up.batches, self._thin, self._tuning_left, self._last, saved = progress[1:6]
        self._chain, self._ahead = None, list(progress[6]) if len(progress) > 6 else []
        if saved is not None:
            self._begin_chain(saved[0]).restore(saved[1])

    def _begin_chain(self, state: State) -> Chain:
        self._start = state
        self._chain = self._sampler.chain(state, self.rng, self._warm_up.tune)
        return self._chain

    def _batch_size(self, tuning: bool) -> int:
        """Count the draws to make at once, since a call can cost more than a compiled sweep."""
        sampler, half = self._sampler, self._warm_up.tune // 2
        if sampler.holds_gil or sum(map(prod, sampler.shapes.values())) > _SMALL:
            return 1
        until_review = self._tuning_left - half * (self._tuning_left > half)
        return min(_BATCH, until_review) if tuning else _BATCH

    def _draw_ahead(self, chain: Chain, tuning: bool) -> None:
        count = self._batch_size(tuning)
        made = chain.advance(np.ones(count, dtype=bool), self._thin, tuning)
        values, names = self._values(made), self._sampler.statistics
        self._ahead = [
            ({slot: a[t, ...] for slot, a in values.items()}, {k: made[k][t] for k in names})
            for t in reversed(range(count))
        ]
        for t in range(count * tuning):
            self._adapt({name: array[t : t + 1] for name, array in made.items()})

    def _adapt(self, made: State) -> None:
        self._tuning_left -= 1
        if self._fixed_thin is None:
            self._warm_up.record(made)
            if self._tuning_left in (self._warm_up.tune // 2, 0):
                self._thin = choose_thin(self._sampler, [self._warm_up], self._thin)

    def step(self, point: State) -> tuple[State, list[dict[str, float]]]:
        """Make one draw."""
        moved = any(
            point[slot] is not value and not np.array_equal(point[slot], value)
            for slot, value in self._last.items()
        )
        if moved or self._chain is None or not self._ahead:
            tuning = self.tune and self._tuning_left > 0
            with single_threaded_blas(), guarding():
                if moved or self._chain is None:
                    state = self._state(point)
                    if tuning and self._sampler.is_placeholder(state):
                        state = self._sampler.start(self.rng)
                    self._chain = self._begin_chain(state)
                self._draw_ahead(self._chain, tuning)
        self._last, statistics = self._ahead.pop()
        return point | self._last, [statistics]

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        """Claim a builder's variables, unless the model in context has been edited."""
        mark = mark_of([var])
        if mark is None or not _claiming.get():
            return Competence.INCOMPATIBLE
        if getattr(mark.recipe, "differentiable", True) and _asks_for_nuts(mark.free):
            return Competence.INCOMPATIBLE
        # Without the model an edit cannot be seen from here; the constructor then refuses it.
        model = pm.Model.get_context(error_if_none=False)
        if model is not None and var in model.free_RVs and (edit := find_edit(model, mark)):
            if var is model.free_RVs[0]:
                _log.info(f"latentzoo leaves this model to PyMC's samplers: {edit}.")
            return Competence.INCOMPATIBLE
        return Competence.IDEAL


class ICM(_SweepStep):
    """Iterated conditional modes: the Gibbs blocks with the mode in place of the draw.

    Each "draw" is one sweep uphill, so the last is the estimate. PyMC never picks this step
    unasked. ``lz.fit(model, method="icm")`` adds acceleration and a stopping rule.

    Parameters
    ----------
    vars : list of variables, optional
        All the variables that the builder made, which is the default.
    model : pymc.Model, optional
        Taken from the context if not given.

    Examples
    --------
    >>> import latentzoo as lz, pymc as pm
    >>> rabbits = lz.datasets.rabbits()
    >>> with lz.regression(rabbits.data, rabbits.covariates):
    ...     path = pm.sample(5, step=lz.ICM(), chains=1, quiet=True)
    >>> path.sample_stats["objective"].shape
    (1, 5)
    """

    name = "icm"
    default_tune_steps = 0
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"objective": (float, [])}

    def __init__(
        self,
        vars: Sequence[Variable] | None = None,
        *,
        model: pm.Model | None = None,
        blocked: bool = True,
    ) -> None:
        super().__init__(vars, model, None)

    def _read_model(self) -> None:
        recipe = current_recipe(self._model)
        self._ascent, self._sampler = recipe.ascent("icm"), recipe.sampler("gibbs")
        self.updates = self._ascent.updates

    def step(self, point: State) -> tuple[State, list[dict[str, float]]]:
        """Make one sweep uphill."""
        ascent, state = self._ascent, self._state(point)
        with single_threaded_blas(), guarding():
            if self._sampler.is_placeholder(state):  # zero loadings are a saddle
                state = ascent.start(None)
            vector = ascent.step(ascent.pack(state))
            stats = {"objective": ascent.objective(vector)}
            return point | self._values(ascent.unpack(vector)), [stats]


def register() -> None:
    """Offer the steps to PyMC, replacing any that an earlier import left."""
    STEP_METHODS[:] = [method for method in STEP_METHODS if method.__module__ != __name__]
    STEP_METHODS[:0] = [BlockedGibbs, ICM]  # the first wins a tie, as over a Bernoulli variable


register()
