"""Sites for any continuous PyMC model, with tilted moments by NUTS or by Laplace's method."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from latentzoo.samplers.base import State
from latentzoo.samplers.drivers.thinning import autocorrelation_time
from latentzoo.samplers.ep import gaussian
from latentzoo.samplers.ep.laplace import Density, Marginal, marginal_mode
from latentzoo.samplers.ep.moments import matched_gaussian
from latentzoo.samplers.ep.site import Site, Tilted
from latentzoo.samplers.ep.site_graph import Description, SiteGraph, Variable
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.hamiltonian import Function, VectorMove, Windows
from latentzoo.samplers.moves.hamiltonian.adaptation import fitted_root
from latentzoo.samplers.moves.hamiltonian.move import Draws

_PAIRED_AT_ONCE = 500
_FIRST_WINDOWS, _LATER_WINDOWS = (20, 40, 70, 130, 250, 500), (30, 90, 240)
_SETTLING = 60  # draws that tune the step size alone


class Locals(NamedTuple):
    """A site's last draws."""

    variables: dict[str, tuple[Variable, Array]]
    effective: float = np.inf  # the fewest effective draws of any parameter, as a share


class _ModelSite(Site):
    def __init__(
        self, site_model: Callable[[Any], Any], shared: Sequence[str], partition: Any
    ) -> None:
        self.graph = SiteGraph(site_model, shared, partition)

    def describe(self) -> Description:
        return self.graph.describe()

    def _density(self, cavity: Array, state: State) -> tuple[Density, Array]:
        position = state.get("position", self.graph.start)
        return self.graph.tilted_density(cavity, position[: self.graph.d]), position


def _paired(positions: Array, shared: Array) -> Array:
    """Replace the shared part of tilted draws by `shared`, keeping the locals' dependence on it.

    Each shared draw takes the nearest tilted draw that is free, and regression covers the rest.
    """
    d, centred = shared.shape[1], positions - positions.mean(axis=0)
    slopes = np.linalg.lstsq(centred[:, :d], centred)[0]
    whiten = np.linalg.inv(np.linalg.qr(centred[:, :d], mode="r"))
    out = np.empty_like(positions)
    for rows in np.array_split(np.arange(len(shared)), -(-len(shared) // _PAIRED_AT_ONCE)):
        distances = cdist(shared[rows] @ whiten, positions[rows, :d] @ whiten, "sqeuclidean")
        order = linear_sum_assignment(distances)[1]
        out[rows] = positions[rows[order]] + (shared[rows] - positions[rows[order], :d]) @ slopes
    out[:, :d] = shared
    return out


class NutsSite(_ModelSite):
    """One chain, which keeps its position, scale and step from round to round."""

    def __init__(self, draws: int, target_accept: float, *args: Any) -> None:
        super().__init__(*args)
        self.draws, self.target_accept = draws, target_accept

    def _sample(
        self, cavity: Array, state: State, rng: Generator, count: int
    ) -> tuple[Draws, VectorMove]:
        """Tune for as long as the change in the cavity needs, and then draw."""
        density, position = self._density(cavity, state)
        if not state:
            root = 1.0 / np.sqrt(1.0 + np.abs(density(position)[1]))
            state = {"root": root, "step": np.array(0.1)}
            ends: tuple[int, ...] = _FIRST_WINDOWS
        else:
            moved = np.abs(gaussian.effect_on(cavity - state["cavity"], state["tilted"])).max()
            ends = _LATER_WINDOWS if moved > 1.0 else ()
        step, tune = float(state["step"]), max(ends, default=0) + _SETTLING
        move = VectorMove(state["root"], Windows(ends), step, target=self.target_accept)
        position = move.draws(rng, Function(density), position, tune, True).positions[-1]
        return move.draws(rng, Function(density), position, count, False), move

    def tilted(self, cavity: Array, state: State, rng: Generator) -> tuple[Tilted, State]:
        with np.errstate(all="ignore"):
            draws, move = self._sample(cavity, state, rng, self.draws)
        shared = draws.positions[:, : self.graph.d]
        try:
            factor, errors = matched_gaussian(draws.positions, draws.gradients, self.graph.d)
            plain = gaussian.from_moments(shared.mean(axis=0), np.atleast_2d(np.cov(shared.T)))
        except np.linalg.LinAlgError:
            raise FloatingPointError(
                "NUTS hardly moved in the tilted distribution. Give local variables a non-centred "
                "form, or raise `site_draws`."
            ) from None
        root = fitted_root(draws.positions, draws.gradients, move.root)
        state = {"position": draws.positions[-1], "root": root, "step": np.array(move.step.value)}
        tilted = Tilted(factor, errors, draws.divergences / self.draws)
        return tilted, state | {"cavity": cavity, "tilted": plain}

    def local_draws(self, cavity: Array, shared: Array, state: State, rng: Generator) -> Locals:
        if not self.graph.local:
            return Locals(self.graph.named_locals(shared))
        flat = shared.reshape(-1, self.graph.d)
        with np.errstate(all="ignore"):
            draws = self._sample(cavity, state, rng, max(len(flat), 200))[0]
        spare = draws.positions[len(flat) :, : self.graph.d]
        positions = _paired(draws.positions, np.vstack([flat, spare]))[: len(flat)]
        variables = self.graph.named_locals(positions.reshape(*shared.shape[:2], -1))
        return Locals(variables, 1.0 / max(autocorrelation_time(draws.positions[None]), 1.0))


class LaplaceSite(_ModelSite):
    """The mode and curvature of the shared parameters' marginal."""

    def _marginal(self, cavity: Array, state: State) -> tuple[Marginal, Array]:
        density, position = self._density(cavity, state)
        return Marginal(density, position, self.graph.d), position[: self.graph.d]

    def tilted(self, cavity: Array, state: State, rng: Generator) -> tuple[Tilted, State]:
        with np.errstate(all="ignore"):
            marginal, point = self._marginal(cavity, state)
            first = np.diag(marginal.scales[: len(point)])
            mode, root = marginal_mode(marginal, point, state.get("root", first))
        factor = gaussian.from_moments(mode, root @ root.T)
        state = {"position": np.concatenate([mode, marginal.local]), "root": root}
        return Tilted(factor, np.zeros((1, *factor.shape))), state

    def local_draws(self, cavity: Array, shared: Array, state: State, rng: Generator) -> Locals:
        if not self.graph.local:
            return Locals(self.graph.named_locals(shared))
        marginal, point = self._marginal(cavity, state)
        marginal.recentre(point)
        positions = []
        for draw in shared.reshape(-1, self.graph.d):
            value, mode, factor = marginal.conditional(draw)
            if not np.isfinite(value):
                raise FloatingPointError('The local variables have no mode. Use `tilted="nuts"`.')
            shock = solve_triangular(factor, rng.standard_normal(len(mode)), trans="T", lower=True)
            positions.append(np.concatenate([draw, mode + marginal.scale * shock]))
        return Locals(self.graph.named_locals(np.reshape(positions, (*shared.shape[:2], -1))))
