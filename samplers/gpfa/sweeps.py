"""The sampler of GPFA: a collapsed move of all parameters, the latents, the conjugate blocks."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import DIVERGING, LATENTS, Chain, Sampler, State, Update
from latentzoo.samplers.gpfa.circle import Circle, circle_size, suits_circles
from latentzoo.samplers.gpfa.conjugate import draw_conjugate
from latentzoo.samplers.gpfa.geometry import Geometry
from latentzoo.samplers.gpfa.likelihood import Likelihood, banded_density
from latentzoo.samplers.gpfa.marginal_move import marginal_move
from latentzoo.samplers.gpfa.problem import FACTORS, Problem
from latentzoo.samplers.gpfa.records import Density, Parameters
from latentzoo.samplers.gpfa.seam import log_seam
from latentzoo.samplers.gpfa.spectral import invert
from latentzoo.samplers.gpfa.start import first_guess, rough_optimum
from latentzoo.samplers.kernels.compiling import needs_compiling
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.draws import acceptance
from latentzoo.samplers.moves.hamiltonian import Hamiltonian, Windows
from latentzoo.samplers.moves.sweeps import Move, MoveChain, Statistics

_RENEWALS = (0.15, 0.5)  # the shares of the warm-up after which the geometry is measured again


class _GpfaChain(MoveChain):
    """A chain on the banded likelihood."""

    saved: tuple[str, ...] = ("state", "hamiltonian", "windows", "measured_at")
    bulky = (LATENTS, FACTORS)

    def __init__(self, problem: Problem, state: Parameters, rng: Generator, tune: int) -> None:
        self.problem, self.state, self.rng = problem, state, rng
        self.measured_at: Any = state if state.loading.any() else first_guess(problem, 2.5)
        self._geometry: Geometry | None = None
        self.hamiltonian = Hamiltonian(0.25, duration=(1.0, 3.0), most_steps=30)
        self.windows = Windows([share * tune for share in _RENEWALS])

    @property
    def geometry(self) -> Geometry:
        """The geometry at `measured_at`."""
        if self._geometry is None or self._geometry.reference is not self.measured_at:
            self._geometry = Geometry(self.problem, self.measured_at)
        return self._geometry

    def moves(self) -> list[Move]:
        return [self.update_parameters, self.update_conjugate, self.measure]

    def _glide(self, density: Density, tuning: bool) -> tuple[Parameters, float]:
        return marginal_move(self.rng, self.geometry, density, self.state, self.hamiltonian, tuning)

    def update_parameters(self, tuning: bool) -> Statistics:
        """Move them with the latents integrated out."""
        self.state, chance = self._glide(banded_density(self.problem), tuning)
        return {"acceptance": chance}

    def update_conjugate(self, tuning: bool) -> None:
        """Draw the latents, and what is conjugate given them."""
        likelihood = Likelihood(self.problem, self.state)
        self._latents, counts = likelihood.latents(self.rng), self.problem.counts.astype(float)
        grams = likelihood.grams(self._latents)
        self.state = draw_conjugate(self.rng, self.problem, self.state, grams, counts)

    def measure(self, tuning: bool) -> None:
        """Keep the present state, and at the end of a window centre the geometry on those kept."""
        if tuning and self.windows.left:
            straight, turn = self.geometry.split(self.state)
            if seen := self.windows.add(self.problem.flatten(straight)):
                self._renew(seen, turn)

    def _renew(self, seen: list[Array], turn: Array) -> None:
        self.measured_at = self.geometry.join(self.problem.unflatten(np.mean(seen, axis=0)), turn)

    def named(self) -> State:
        return self.problem.named(self.state) | self._latents


class _Completed(NamedTuple):
    filled: Array  # (run, region, time)
    latents: Array  # (run, k, time)
    log_seam: float


class _CircleChain(_GpfaChain):
    """A chain on circles. Its moves are reversible there, and the seam's weight corrects them."""

    saved = (*_GpfaChain.saved, "completed")

    def __init__(self, problem: Problem, state: Parameters, rng: Generator, tune: int) -> None:
        super().__init__(problem, state, rng, tune)
        self._circle = Circle(problem, circle_size(problem, state))
        self.completed = self._begin(self._circle)

    @property
    def circle(self) -> Circle:
        """The circles that `completed` lies on."""
        if self._circle.size != (size := self.completed.filled.shape[-1]):
            self._circle = Circle(self.problem, size)
        return self._circle

    def _begin(self, circle: Circle) -> _Completed:
        spectrum = circle.spectrum(self.state)
        filled = circle.refill(self.rng, spectrum, circle.expected(spectrum))[0]
        return self._complete(circle, self.state, filled)

    def _complete(self, circle: Circle, state: Parameters, filled: Array) -> _Completed:
        spectrum = circle.spectrum(state)
        latents, noise = circle.draw_latents(self.rng, spectrum, filled)
        return _Completed(filled, latents, log_seam(circle, spectrum, latents, noise))

    def _offer(self, state: Parameters, filled: Array, log_ratio: float) -> None:
        """Draw latents for a proposal, and accept all or none."""
        if not acceptance(log_ratio):
            return
        try:
            offered = self._complete(self.circle, state, filled)
        except np.linalg.LinAlgError:
            return
        if self.rng.random() < acceptance(log_ratio + offered.log_seam - self.completed.log_seam):
            self.state, self.completed = state, offered

    def _renew(self, seen: list[Array], turn: Array) -> None:
        super()._renew(seen, turn)
        sizes = [circle_size(self.problem, self.problem.unflatten(v)) for v in seen]
        size = int(np.quantile(sizes, 0.8, method="higher"))
        self.completed = self._begin(Circle(self.problem, size))

    def moves(self) -> list[Move]:
        return [self.refill, *super().moves()]

    def refill(self, tuning: bool) -> None:
        """Draw the gaps and the added scans afresh."""
        spectrum = self.circle.spectrum(self.state)
        self._offer(self.state, *self.circle.refill(self.rng, spectrum, self.completed.filled))

    def update_parameters(self, tuning: bool) -> Statistics:
        filled = self.completed.filled
        moved, chance = self._glide(self.circle.density(filled, len(filled)), tuning)
        self._offer(moved, filled, 0.0)
        return {"acceptance": chance}

    def update_conjugate(self, tuning: bool) -> None:
        circle, (filled, latents, before) = self.circle, self.completed
        grams = circle.grams(circle.spectrum(self.state), filled, latents)
        counts = np.full(self.problem.q, float(len(filled) * circle.size))
        spectrum = circle.spectrum(
            draw_conjugate(self.rng, self.problem, self.state, grams, counts)
        )
        after = log_seam(circle, spectrum, latents, circle.noise(spectrum, filled, latents))
        if self.rng.random() < acceptance(after - before):
            self.state, self.completed = spectrum.state, _Completed(filled, latents, after)

    def named(self) -> State:
        problem = self.problem
        latents = self.completed.latents.mT
        paths = [run[:count] for run, count in zip(latents, problem.lengths, strict=True)]
        leads = latents[:, self.circle.size - problem.taps + 1 :]
        return problem.named(self.state) | problem.named_latents(leads, np.vstack(paths))


class GpfaSampler(Sampler):
    """Works on circles where the runs are long enough, and else on the band."""

    holds_gil, statistics, bulky = True, ("acceptance", DIVERGING), (LATENTS, FACTORS)
    default_tune, max_thin, revision = 200, 2, 1

    def __init__(self, problem: Problem) -> None:
        self.problem, self.shapes = problem, problem.shapes()
        self.on_circles = suits_circles(problem)
        latents = tuple(name for name in self.shapes if name.endswith(LATENTS))
        parameters = tuple(name for name in self.shapes if name not in latents)
        linear = ("coef", "loading", "noise_loading")[: 2 + bool(problem.u)]
        how = "Gaussian draw by frequency" if self.on_circles else "banded Gaussian draw"
        self.updates = (
            Update("parameters", parameters, "Hamiltonian, latents integrated out"),
            Update("latents", latents, how),
            Update("coefficients", linear, "Gaussian draw"),
            Update("noise", ("noise_var",), "inverse-gamma draw"),
        )

    def start(self, rng: Generator) -> State:
        return self.problem.named(rough_optimum(self.problem, rng))

    def chain(self, state: State, rng: Generator, tune: int) -> Chain:
        kind = _CircleChain if self.on_circles else _GpfaChain
        return kind(self.problem, self.problem.parameters(state), rng, tune)

    def monitored(self, draws: State) -> Array:
        timescales = np.log(np.sort(draws["timescale"], axis=1))
        return np.hstack(
            [timescales, np.log(draws["noise_var"]), (draws["loading"] ** 2).sum(axis=2)]
        )

    def is_placeholder(self, state: State) -> bool:
        return not state["loading"].any()

    def needs_compiling(self) -> bool:
        return needs_compiling(invert)
