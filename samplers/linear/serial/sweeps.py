"""Gibbs and ICM for the linear model with options."""

from functools import cached_property

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import LATENTS, Ascent, Chain, PythonChain, Sampler, State, Update
from latentzoo.samplers.kernels.compiling import needs_compiling
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.transforms import Description, Packer
from latentzoo.samplers.linear.cycle import run_chain
from latentzoo.samplers.linear.serial.basis_moves import change_basis
from latentzoo.samplers.linear.serial.coefficients import update_coefficients
from latentzoo.samplers.linear.serial.latents import update_hidden
from latentzoo.samplers.linear.serial.problem import SerialProblem
from latentzoo.samplers.linear.serial.sources import update_sources
from latentzoo.samplers.linear.serial.start import first_guess, rough_fit


def sweep(rng: Generator, problem: SerialProblem, state: State, draw: bool) -> State:
    """Run one sweep of Gibbs or of ICM."""
    state = update_hidden(rng, problem, state, draw)
    if problem.m:
        state = change_basis(rng, problem, state, draw)
    return update_sources(rng, problem, update_coefficients(rng, problem, state, draw), draw)


class _Common:
    def __init__(self, problem: SerialProblem, verb: str) -> None:
        self.problem, self.shapes = problem, problem.shapes()
        steps = [
            ("latents and gaps", (LATENTS, "missing"), f"banded Gaussian {verb}"),
            ("change of basis", (LATENTS,), "Metropolis" if verb == "draw" else "line search"),
            ("coefficients", ("coef", "loading"), f"Gaussian {verb}"),
            ("noise", ("noise_cov", "noise_var"), f"inverse-Wishart {verb}"),
            ("step variances", ("step_var",), f"inverse-gamma {verb}"),
            ("source covariance", ("source_cov",), f"inverse-Wishart {verb}"),
            ("autoregressions", ("ar_coef",), f"Gaussian {verb}"),
            ("correlation between rows", tuple(problem.unknown_rows), f"conditional {verb}"),
        ]
        present = [
            Update(a, tuple(v for v in names if v in self.shapes), b) for a, names, b in steps
        ]
        self.updates = tuple(update for update in present if update.variables)

    @cached_property
    def _rough(self) -> State:
        return rough_fit(self.problem)

    def start(self, rng: Generator | None) -> State:
        problem, rng = self.problem, rng or np.random.default_rng(0)
        state = first_guess(problem, self._rough, rng)
        return update_sources(rng, problem, update_coefficients(rng, problem, state, True), False)

    def _checked(self, state: State) -> State:
        for name, rows in self.problem.unknown_rows.items():
            lowest = rows.lowest(self.problem.trials)
            if rows.kind != "unstructured" and not lowest < state[name] < 1.0:
                raise ValueError(
                    f"`start` has {name} = {state[name]:g}, but this model needs it between "
                    f"{lowest:g} and 1. Start from a fit of the same model, or leave `start` out."
                )
        return state

    def needs_compiling(self) -> bool:
        return needs_compiling(run_chain)


class _SerialChain(PythonChain):
    saved = ("state",)

    def __init__(self, problem: SerialProblem, state: State, rng: Generator) -> None:
        self.problem, self.state, self.rng = problem, state, rng

    def sweep(self, tuning: bool) -> State:
        self.state = sweep(self.rng, self.problem, self.state, True)
        return {LATENTS: np.empty(0)} | self.state


class SerialSampler(_Common, Sampler):
    """Blocked Gibbs over every row."""

    holds_gil, default_tune, max_thin = True, 300, 6

    def __init__(self, problem: SerialProblem) -> None:
        super().__init__(problem, "draw")

    def chain(self, state: State, rng: Generator, tune: int) -> Chain:
        return _SerialChain(self.problem, self._checked(state), rng)

    def monitored(self, draws: State) -> Array:
        names = [n for n in draws if n.startswith(("noise", "step")) or n.endswith("rho")]
        parts = [draws[name].reshape(len(draws[name]), -1) for name in names]
        parts.append(
            draws["coef"].reshape(len(draws["coef"]), -1, self.problem.p, self.problem.q)[
                :, 0, :, 0
            ]
        )
        return np.hstack(parts)

    def is_placeholder(self, state: State) -> bool:
        return LATENTS in state and not (state[LATENTS] - self.problem.plain.source_mean).any()


class SerialAscent(_Common, Ascent):
    """ICM over every variable, missing entries included."""

    default_tolerance = 1e-6
    objective_error = 1e-12

    def __init__(self, problem: SerialProblem) -> None:
        super().__init__(problem, "mode")
        guess, q = problem.plain.guess, problem.q
        channel, design = guess.channel_scale, guess.design_scale
        units = {
            "coef": channel[:, None] / design[:q],
            "loading": channel[:, None] / design[q:],
            "noise_cov": np.outer(channel, channel),
            LATENTS: design[q:],
            "source_cov": np.outer(design[q:], design[q:]),
            "missing": channel[np.nonzero(problem.gaps)[1]],
        }
        transforms: dict[str, Description] = {n: "log" for n in self.shapes if n.endswith("_var")}
        transforms |= {name: "cholesky-cov" for name in self.shapes if name.endswith("_cov")}
        for name, rows in problem.unknown_rows.items():
            if rows.kind != "unstructured":
                transforms[name] = (rows.lowest(problem.trials), 1.0)
        self._packer = Packer(self.shapes, transforms, units)

    def pack(self, state: State) -> Array:
        if self.shapes.keys() - self._checked(state).keys():  # a start may lack latents or gaps
            state = update_hidden(np.random.default_rng(0), self.problem, state, False)
        return self._packer.pack(state)

    def unpack(self, vector: Array) -> State:
        return self._packer.unpack(vector)

    def step(self, vector: Array) -> Array:
        return self.pack(sweep(np.random.default_rng(0), self.problem, self.unpack(vector), False))

    def objective(self, vector: Array) -> float:
        return self.problem.log_density(self.unpack(vector))
