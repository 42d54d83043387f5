"""What GPFA's optimisers share: steps scaled by the Fisher information."""

from collections.abc import Callable

import numpy as np

from latentzoo.samplers.base import SmoothAscent, State
from latentzoo.samplers.gpfa.geometry import Geometry
from latentzoo.samplers.gpfa.information import Information
from latentzoo.samplers.gpfa.problem import Problem
from latentzoo.samplers.gpfa.records import COEF_VAR, Parameters
from latentzoo.samplers.gpfa.spectral import invert
from latentzoo.samplers.kernels.compiling import needs_compiling
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.newton import newton_step

type Metric = Callable[[Array], Array]

_MOST_DENSE = 3000  # parameters


def regional_metric(problem: Problem, state: Parameters) -> Metric:
    """Return a product with about the inverse curvature, taking each region by itself."""
    information = Information(problem, state)
    slots, diagonal = information.slots, information.diagonal()
    at = problem.positions
    own = ~np.isin(slots[0], np.concatenate([at.timescale, at.white]))
    blocks = np.array([information.between(j, slice(j, j + 1))[0] for j in range(problem.q)])
    slots, blocks = slots[:, own], blocks[:, own][:, :, own]
    np.einsum("iaa->ia", blocks)[...] += diagonal[slots]
    blocks, cycles = np.linalg.inv(blocks), len(problem.data) / (1.0 + problem.process(state)[0])
    diagonal[at.timescale] += cycles
    diagonal[at.white] += 0.1 * cycles[: at.white.size]
    diagonal[at.coef] = (problem.counts * information.weight[0])[:, None] + 1.0 / COEF_VAR

    def apply(gradient: Array) -> Array:
        step = gradient / diagonal
        step[slots] = np.matvec(blocks, gradient[slots])
        return step

    return apply


def joint_metric(problem: Problem, state: Parameters) -> Metric:
    """Return the same for all regions together, unless there are too many."""
    if problem.size > _MOST_DENSE:
        return regional_metric(problem, state)
    geometry = Geometry(problem, state)
    return lambda gradient: geometry.colour(geometry.whiten(gradient))


class Scoring(SmoothAscent):
    """An ascent whose metric is measured afresh from time to time."""

    objective_error = 1e-12

    def __init__(
        self, problem: Problem, measure: Callable[[Problem, Parameters], Metric], lasts: int
    ) -> None:
        self.problem, self._measure, self._lasts = problem, measure, lasts
        self._uses = 0

    def pack(self, state: State) -> Array:
        self._uses = 0  # another climb begins
        return self.problem.flatten(self.problem.parameters(state))

    def unpack(self, vector: Array) -> State:
        return self.problem.named(self.problem.unflatten(vector))

    def preconditioner(self, vector: Array) -> Metric:
        if self._uses % self._lasts == 0:
            self._metric = self._measure(self.problem, self.problem.unflatten(vector))
        self._uses += 1
        return self._metric

    def step(self, vector: Array) -> Array:
        value, step = self.objective(vector), self.preconditioner(vector)(self.gradient(vector))
        return newton_step(self.objective, vector, value, step, longest=1.0, tries=30, error=0.0)[0]

    def needs_compiling(self) -> bool:
        return needs_compiling(invert)
