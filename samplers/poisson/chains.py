"""Chains that update one block at a time, given all the others."""

from typing import Any

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.moves.hamiltonian import Hamiltonian, Windows
from latentzoo.samplers.moves.sweeps import Move, MoveChain, Statistics
from latentzoo.samplers.poisson.blocks import effects
from latentzoo.samplers.poisson.blocks.basis_moves import change_basis
from latentzoo.samplers.poisson.blocks.dynamics import update_dynamics
from latentzoo.samplers.poisson.blocks.latent_effects import Division, LatentEffects
from latentzoo.samplers.poisson.blocks.neurons import Dispersions, Regressions
from latentzoo.samplers.poisson.blocks.slide import slide
from latentzoo.samplers.poisson.paths import PathPosterior, PathSystem, laplace_paths
from latentzoo.samplers.poisson.problem import Problem
from latentzoo.samplers.poisson.records import Paths
from latentzoo.samplers.poisson.reference import Reference


class LaplaceChain(MoveChain):
    """Draw the latents and the neurons from Laplace approximations, with no correction."""

    saved: tuple[str, ...] = ("state", "x", "input_move", "evoked_move")

    def __init__(self, problem: Problem, state: State, rng: Generator) -> None:
        self.problem, self.rng = problem, rng
        self.state = self.problem.parameters(state)
        given = state.get(LATENTS)
        self.x = (
            laplace_paths(rng, self.problem, self.state, None)
            if given is None
            else np.array(given, order="C")
        )
        self.input_move = Hamiltonian(0.4, duration=(1.0, 1.7), most_steps=12, target=0.8)
        self.evoked_move = Hamiltonian(0.3, duration=(0.9, 1.5), most_steps=12)

    def moves(self) -> list[Move]:
        return [self.update_paths, self.update_neurons, self.update_options, self.update_conjugate]

    def update_paths(self, tuning: bool) -> Statistics:
        """Update the latents given the parameters."""
        self.x = laplace_paths(self.rng, self.problem, self.state, self.x)
        return {}

    def update_neurons(self, tuning: bool) -> Statistics:
        """Update baselines and loadings given the latents."""
        self.state = Regressions(self.problem, self.state, Paths(self.x)).laplace_draw(self.rng)
        return {}

    def update_options(self, tuning: bool) -> None:
        """Update the dispersions and the effects of known inputs, exactly."""
        problem, rng, paths = self.problem, self.rng, Paths(self.x)
        if problem.dispersed:
            self.state = Dispersions(problem, self.state, paths).metropolis(rng)[0]
        if problem.design.size:
            inputs = effects.Effects(problem, self.state, paths)
            self.state = inputs.update(rng, self.input_move, tuning)
        if problem.design.terms:
            through = LatentEffects(problem, self.state, paths)
            self.state = self.evoked_move(
                rng, through, self.state.latent_effects, tuning
            ).point.found

    def update_conjugate(self, tuning: bool) -> None:
        """Make the updates that change no rate."""
        problem, rng, state = self.problem, self.rng, self.state
        if problem.design.terms:
            state = Division(problem, problem.folded(state)).draw(rng)
            state = effects.update_variances(rng, problem, state)
        state, paths = slide(rng, problem, state, Paths(self.x), True)
        state = update_dynamics(rng, problem, state, paths, True)
        self.state, self.x, _ = change_basis(rng, problem, state, paths, True)

    def named(self) -> State:
        return self.problem.named(self.state) | {LATENTS: self.x}


class ExactChain(LaplaceChain):
    """Correct every non-conjugate update by Metropolis-Hastings."""

    saved = (*LaplaceChain.saved, "path_move", "windows", "reference_arrays")

    def __init__(
        self, problem: Problem, reference: Reference, state: State, rng: Generator, windows: Windows
    ) -> None:
        super().__init__(problem, state, rng)
        self.reference, self.windows = reference, windows
        self.path_move = Hamiltonian(0.4, duration=(np.pi / 2,) * 2, most_steps=40, target=0.85)

    @property
    def reference_arrays(self) -> list[Any]:
        """The reference, as a snapshot holds it."""
        return self.reference.arrays()

    @reference_arrays.setter
    def reference_arrays(self, saved: list[Any]) -> None:
        self.reference = Reference.from_arrays(self.problem, saved)

    def update_paths(self, tuning: bool) -> Statistics:
        posterior, reference = PathPosterior(self.problem, self.state), self.reference
        system = PathSystem(posterior, reference.pull, reference.weights)
        self.x, chance = system.update(self.rng, self.path_move, self.x, tuning)
        return {"path_acceptance": chance}

    def update_neurons(self, tuning: bool) -> Statistics:
        regressions = Regressions(self.problem, self.state, Paths(self.x))
        self.state, chance = regressions.metropolis(self.rng)
        return {"neuron_acceptance": chance}
