"""What a family supplies so that the step methods and drivers can run it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from latentzoo.samplers.kernels.dense import Array

type State = dict[str, Array]
"""Values of the model's variables by name, in their natural parameters."""

LATENTS = "latents"
"""The variable that grows with the rows of the data."""

DIVERGING = "diverging"
"""The statistic that says whether any trajectory since the last draw has diverged."""


class Update(NamedTuple):
    """One step of a sweep, described for the user."""

    name: str
    variables: tuple[str, ...]
    kind: str


def as_record(kind: Any, saved: Any) -> Any:
    """Rebuild a named tuple from a snapshot, by the names of its fields if it has them."""
    if hasattr(saved, "_fields"):
        return kind(**dict(zip(saved._fields, saved, strict=True)))
    return kind(*saved)


def saved_parts(holder: Any) -> list[Any]:
    """Return the objects that list their own `saved` attributes, in nested lists and dicts."""
    if isinstance(holder, dict | list):
        parts = holder.values() if isinstance(holder, dict) else holder
        return [found for part in parts for found in saved_parts(part)]
    return [holder] if hasattr(holder, "saved") else []


def _snapshot(owner: Any) -> dict[str, Any]:
    values = {name: getattr(owner, name) for name in owner.saved}
    return {k: list(map(_snapshot, saved_parts(value))) or value for k, value in values.items()}


def _restore(owner: Any, saved: dict[str, Any]) -> None:
    for name in owner.saved or ():
        like, value = getattr(owner, name), saved[name]
        if parts := saved_parts(like):
            for part, own in zip(parts, value, strict=True):
                _restore(part, own)
        else:
            setattr(owner, name, as_record(type(like), value) if hasattr(like, "_make") else value)


class Chain(ABC):
    """One Markov chain. Its draws must not depend on how they are split between calls."""

    rng: Generator
    saved: tuple[str, ...] | None = None
    """The attributes that, with `rng`, hold all that changes. Checkpoints and executors need them.

    They may hold arrays, numbers, None, and lists, dicts or named tuples of those; or moves that
    list their own.
    """
    batch_seconds: float = 0.1
    """About how long a call of `advance` should last."""

    def snapshot(self) -> dict[str, Any]:
        """Return what `restore` needs, as `saved` describes it."""
        if self.saved is None:
            raise TypeError(
                f"`checkpoint` and `executor` need chains that can be saved, and a "
                f"{type(self).__name__} does not list its `saved` attributes. Leave them out."
            )
        return _snapshot(self) | {"rng": self.rng.bit_generator.state}

    def restore(self, saved: dict[str, Any]) -> None:
        """Make a chain that was begun in the same way go on as that of a snapshot would."""
        self.rng.bit_generator.state = saved["rng"]
        _restore(self, saved)

    def aim_at(self, target_accept: float) -> None:  # noqa: B027
        """Have warm-up tune any Hamiltonian moves for this acceptance rate."""

    @abstractmethod
    def advance(self, keep: NDArray[np.bool_], thin: int, tuning: bool) -> State:
        """Make ``len(keep)`` draws, `thin` sweeps apart, and stack them with their statistics.

        Bulky variables are returned only for the draws where `keep` is true.
        """


class PythonChain(Chain):
    """A chain whose loop over sweeps is in Python."""

    bulky: tuple[str, ...] = (LATENTS,)

    @abstractmethod
    def sweep(self, tuning: bool) -> State:
        """Update every variable once; return them all, and the sweep's statistics."""

    def advance(self, keep: NDArray[np.bool_], thin: int, tuning: bool) -> State:
        stacks: dict[str, list[Array]] = {}
        for kept in keep:
            record = self.sweep(tuning)
            for _ in range(thin - 1):
                diverged, record = record.get(DIVERGING), self.sweep(tuning)
                if diverged:
                    record[DIVERGING] = diverged
            for name, value in record.items():
                stack = stacks.setdefault(name, [])
                if kept or name not in self.bulky:
                    stack.append(value)
        return {
            name: np.array(stack).reshape(len(stack), *np.shape(record[name]))
            for name, stack in stacks.items()
        }


class Sampler(ABC):
    """A sweep of Gibbs updates over all of a model's variables."""

    shapes: dict[str, tuple[int, ...]]
    """The shape of each variable."""
    updates: tuple[Update, ...]
    statistics: tuple[str, ...] = ()
    """Scalars that `Chain.advance` reports with each draw."""
    discrete: tuple[str, ...] = ()
    """The variables that are whole numbers."""
    bulky: tuple[str, ...] = (LATENTS,)
    """The variables that a trace thins when they would not fit in its budget."""
    default_budget: float = 1e9
    holds_gil: bool = False
    """Whether so much of a sweep is Python that chains need processes to run side by side."""
    revision: int | str = 0
    """Changes with the meaning of a chain's snapshot. An older checkpoint then warms up again."""
    default_tune: int = 500
    default_thin: int = 1
    """Sweeps per draw during warm-up, and the fewest afterwards."""
    max_thin: int = 1
    """The most sweeps per draw that a slowly mixing warm-up may ask for."""
    target_time: float = 2.0
    """The autocorrelation time, in draws, that is aimed for. Dear sweeps settle for more."""
    cores: int = 1
    """How many `start` may use. They do not change its result."""

    @abstractmethod
    def start(self, rng: Generator) -> State:
        """Return a plausible state, different for each generator."""

    @abstractmethod
    def chain(self, state: State, rng: Generator, tune: int) -> Chain:
        """Begin a chain that will tune for `tune` draws."""

    def any_start(self, rng: Generator) -> State:
        """Return a state from which a sweep can be tried out, sooner than `start` if possible."""
        return self.start(rng)

    def findings(self) -> State:
        """Return what `start` has learned of the posterior's modes, for the result to keep."""
        return {}

    def monitored(self, draws: State) -> Array:
        """Return (draw, quantity) summaries that need no alignment and reveal slow mixing."""
        arrays = [draws[name] for name in self.shapes if name not in self.bulky]
        return np.hstack([array.reshape(len(array), -1) for array in arrays])

    def is_placeholder(self, state: State) -> bool:
        """Whether this is the graph's default initial point, which `start` improves on."""
        return False

    def needs_compiling(self) -> bool:
        """Whether the first sweep will wait for Numba."""
        return False

    def load_kernels(self) -> None:  # noqa: B027
        """Compile what a sweep needs and a start does not, so that forked workers inherit it."""


class Ascent(ABC):
    """A map that never lowers an objective, such as a sweep of ICM or EM.

    It acts on vectors that are unconstrained and free of the data's units, so that the driver
    can extrapolate them and measure distances between them.
    """

    updates: tuple[Update, ...]
    default_starts: int = 1
    default_tolerance: float = 1e-8
    cores: int = 1
    """How many a step may use. They do not change its result."""
    superlinear: bool = False
    """Whether a step is as long as the way to the optimum, so that acceleration has no use."""
    objective_error: float = 1e-13
    """The relative error of `objective`, within which a step does not count as downhill."""

    @abstractmethod
    def start(self, rng: Generator | None) -> State:
        """Return the best guess at the optimum or, given a generator, a perturbed one."""

    def starts(self, rng: Generator, count: int | None) -> list[State]:
        """Return `count` states to climb from, or as many as the family thinks wise."""
        return [
            self.start(None),
            *(self.start(rng) for _ in range((count or self.default_starts) - 1)),
        ]

    def findings(self) -> State:
        """Return what `starts` has learned of the posterior's modes, for the result to keep."""
        return {}

    @abstractmethod
    def pack(self, state: State) -> Array:
        """Turn a state into a vector."""

    @abstractmethod
    def unpack(self, vector: Array) -> State:
        """Turn a vector into a state, latents included."""

    @abstractmethod
    def step(self, vector: Array) -> Array:
        """Apply the map once."""

    @abstractmethod
    def objective(self, vector: Array) -> float:
        """Return the log density that the map climbs."""

    def needs_compiling(self) -> bool:
        """Whether the first step will wait for Numba."""
        return False


class SmoothAscent(Ascent):
    """An ascent with a gradient, which lets the driver learn the objective's curvature."""

    default_tolerance = 0.01  # in standard deviations

    @abstractmethod
    def gradient(self, vector: Array) -> Array:
        """Return the gradient of `objective`."""

    def preconditioner(self, vector: Array) -> Callable[[Array], Array] | None:
        """Return a product with about the inverse curvature, or None to let `step` stand in."""
        return None
