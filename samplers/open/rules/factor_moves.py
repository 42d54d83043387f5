"""Loadings and noise with the latents integrated out.

Drawn in turn, loadings and latents take tens of sweeps to forget each other. Here those sweeps run
on the table's sums of products.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from latentzoo.samplers.base import Update
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.moves.factor_table.channels import Noise, sweep_table
from latentzoo.samplers.moves.factor_table.rows import Parameters, private_copy
from latentzoo.samplers.moves.scales import COUNT, WEIGHTS, log_densities
from latentzoo.samplers.open.read.expressions import Values
from latentzoo.samplers.open.rules.blocks import Block
from latentzoo.samplers.open.rules.factor_tables import FactorTable
from latentzoo.samplers.open.rules.moves import Claim, Move
from latentzoo.samplers.open.rules.scaling import Scaling

_MOST_REPEATS = 16
_TINY = np.finfo(float).tiny
_OVERHEAD = 2e4  # of a sweep in Python, in multiplications


class FactorMove(Move):
    """Sweeps on the table, and then the fresh draw of the latents that they need."""

    def __init__(self, table: FactorTable, latents: Block, others: Sequence[Move]) -> None:
        self.table, self.latents = table, latents
        self._coefficients = Block(table.layout)
        self._priors = [share for share in table.layout.shares if share.term is not table.term]
        solver, places = self._coefficients.solver, table.places
        self._slots, self._ranks = solver.slots(places, places), solver.rank[places]
        self.names = tuple(table.layout.spans)
        self.noise: Scaling | None = None
        self._noise = Noise(np.empty((0, WEIGHTS)), np.empty(0), 0, table.sd_at)
        for move in others:
            if isinstance(move, Scaling) and (found := move.as_noise_of(table.term, self.names)):
                self.noise, (entry, sd_power) = move, found
                powers, place = np.array(move.powers, dtype=float), move.powers.index(-2 * sd_power)
                self._noise = Noise(self._noise.densities, powers, place, entry[table.sd_at])
                break
        self._held = np.ones(table.fixed.shape, dtype=bool)
        self._held.ravel()[table.cells] = False
        self._standard, self._diagonal = (
            np.eye(table.rows.source_mean.shape[1]),
            np.eye(len(self._held.T)),
        )
        per_row = table.rows.data.shape[1] * table.rows.source_mean.shape[1]
        outer, each = table.rows.total * per_row + _OVERHEAD, len(table.rows.data) * per_row
        self.repeats = int(np.clip(outer // each, 2, _MOST_REPEATS))
        noise = () if self.noise is None else self.noise.description.variables
        kind = f"{self.repeats} sweeps on sums of products; {latents.description.kind}"
        self.description = Update("factors", self.names + noise + latents.names, kind)

    def replaces(self, move: Move) -> bool:
        """Whether another move has nothing left to do."""
        covers = len(self.table.places) == self.table.layout.size
        same_block = isinstance(move, Block) and move.names == self.names
        return move is self.latents or move is self.noise or (covers and same_block)

    def _flat(self, values: Values) -> Array:
        return np.concatenate([np.ravel(values.state[name]) for name in self.names])

    def _inputs(self, values: Values) -> tuple[Array, Array, Noise, Parameters]:
        """Return the precision and the mean of each cell's prior, the noise, and the state."""
        table, noise = self.table, self._noise
        cells, multiples = table.cells, table.multiples
        coef, precision = table.fixed.copy(), np.zeros(table.fixed.shape)
        coef.ravel()[cells] += multiples * self._flat(values)[table.places]
        sums, gradient = self._coefficients.system(values, self._priors)
        own, mean = sums[self._slots], coef.copy()
        precision.ravel()[cells] = own / multiples**2
        mean.ravel()[cells] += (
            multiples * gradient[self._ranks] / (own + _TINY)
        )  # a prior may be flat
        if self.noise is not None:
            noise = noise._replace(densities=self.noise.table(values, table.term))
        variance = np.ravel(values[table.term.sd])[table.sd_at, None] ** 2.0
        return precision, mean, noise, Parameters(coef, variance, self._standard)

    def _set(self, values: Values, coef: Array, log_multiple: Array) -> None:
        table, flat = self.table, self._flat(values)
        flat[table.places] = (coef - table.fixed).take(table.cells) / table.multiples
        for unknown in table.layout.unknowns:
            values.set(unknown.name, flat[table.layout.spans[unknown.name]].reshape(unknown.shape))
        if self.noise is not None:
            self.noise.multiply(values, np.exp(log_multiple))

    def draw(self, values: Values, rng: Generator, tuning: bool) -> None:
        precision, mean, noise, state = self._inputs(values)
        noise.densities[:, COUNT] += 1.0  # the Jacobian of the log
        prior = precision[:, :, None] * self._diagonal, mean, self._held
        rows, whole = (private_copy(a, False) for a in (self.table.rows, self.table.every_row))
        log_multiple = sweep_table(rng, rows, prior, noise, state, self.repeats, whole)
        self._set(values, state.coef, log_multiple)
        (name,), places = self.latents.names, self.table.latents
        drawn = np.empty(np.shape(values.state[name]))
        drawn.put(places, whole.design[:, -places.shape[1] :])
        values.set(name, drawn)

    def climb(self, values: Values) -> None:
        for move in (self.latents, self._coefficients, self.noise):
            if move is not None:
                move.climb(values)

    def parts(self) -> Sequence[Move]:
        return self.latents, self

    def claim(self, values: Values, rng: Generator) -> Claim:
        precision, mean, noise, (coef, variance, standard) = self._inputs(values)
        rows, q = self.table.rows, coef.shape[1] - len(standard)

        def height(new: Array, u: Array) -> float:
            """Return the joint log density, with the latents at their mean."""
            log_densities(noise.densities, noise.powers, u, of_noise := np.empty(len(u)))
            growth = np.exp(noise.powers[noise.place] * u[noise.entry_of, None]) if len(u) else 1.0
            weight = np.sqrt(growth / variance)
            residual = weight * (rows.data.T - new[:, :q] @ rows.design[:, :q].T)
            loading = weight * new[:, q:]
            latents = np.linalg.solve(standard + loading.T @ loading, loading.T @ residual)
            squares = ((residual - loading @ latents) ** 2).sum() + (latents**2).sum()
            # From the present value, since a prior mean far from zero would cancel.
            log_prior = np.vdot(new - coef, precision * (mean - (new + coef) / 2))
            return of_noise.sum() + log_prior - squares / 2

        self.latents.to_mean(values)
        before, new = dict(values.state), coef.copy()
        multiples = self.table.multiples
        new.ravel()[self.table.cells] += multiples * rng.uniform(-0.5, 0.5, len(multiples))
        u = rng.uniform(-0.5, 0.5, len(noise.densities))
        log_densities(noise.densities, noise.powers, u, inside := np.empty(len(u)))
        u[~np.isfinite(inside)] = 0.0
        self._set(values, new, u)
        self.latents.to_mean(values)
        return Claim(before, dict(values.state), height(new, u) - height(coef, 0.0 * u))
