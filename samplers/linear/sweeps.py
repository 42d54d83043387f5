"""Gibbs, ICM and EM for the linear model, in the form that the drivers run."""

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from latentzoo.samplers.base import LATENTS, Ascent, Chain, Sampler, State, Update
from latentzoo.samplers.kernels.compiling import needs_compiling
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.transforms import Packer
from latentzoo.samplers.linear.cycle import generality, run_chain
from latentzoo.samplers.linear.density import log_prior_constant, log_prior_kernel
from latentzoo.samplers.linear.problem import Problem
from latentzoo.samplers.linear.records import CONJUGATE
from latentzoo.samplers.linear.residual_moves import absorbs
from latentzoo.samplers.moves.factor_table.latents import log_likelihood
from latentzoo.samplers.moves.factor_table.rows import (
    DRAW,
    EXPECT,
    MODE,
    Parameters,
    Rows,
    compress,
    private_copy,
)


def _describe(problem: Problem, how: int) -> tuple[Update, ...]:
    """List the updates in the order of `run_chain`."""
    prior, noise = problem.prior, problem.noise_name
    has_latents, full, draw = problem.source_mean.shape[1] > 0, prior.full_noise, how == DRAW
    coef = ("coef", "loading") if has_latents else ("coef",)
    source = ("source_cov",) if prior.free_source_cov else ()
    conjugate, verb = prior.structure == CONJUGATE, "draw" if draw else "mode"
    collapsed = ("slice sampling" if draw else "line search") + ", latents integrated out"
    hidden = "Gaussian " + ("moments" if how == EXPECT else verb)
    wishart = f"inverse-{'Wishart' if full else 'gamma'} {verb}"
    exchanges = has_latents and full and draw
    candidates = [
        (
            has_latents and not (full or prior.shared_noise) and how != MODE,
            "quiet channels",
            (noise,),
            collapsed,
        ),
        (exchanges and source, "source-noise exchange", (*source, noise), collapsed),
        (
            exchanges and prior.centred and conjugate,
            "loading-noise exchange",
            ("loading", noise),
            collapsed,
        ),
        (full and np.isnan(problem.data).any(), "missing entries", (), hidden),
        (has_latents, "latents", (LATENTS,), hidden),
        (has_latents, "change of basis", (LATENTS, *coef, *source), f"{verb} along each orbit"),
        (
            draw and absorbs(prior, len(problem.data)),
            "latents with residuals",
            (LATENTS, noise),
            "Gaussian draw along each orbit",
        ),
        (conjugate, "coefficients and noise", (*coef, noise), f"normal-{wishart}"),
        (not conjugate, "coefficients", coef, f"Gaussian {verb}"),
        (not conjugate, "noise", (noise,), wishart),
        (source, "source covariance", source, f"inverse-Wishart {verb}"),
    ]
    return tuple(
        Update(name, variables, kind) for used, name, variables, kind in candidates if used
    )


class _LinearChain(Chain):
    saved = ("state", "written", "latent_stream")

    def __init__(self, problem: Problem, rows: Rows, state: Parameters, rng: Generator) -> None:
        self.problem, self.state, self.rng = problem, state, rng
        self.latent_rng = np.random.default_rng(
            rng.integers(2**63) if LATENTS in problem.shapes() else 0
        )
        self.rows = private_copy(rows, problem.prior.full_noise)
        self.plain = private_copy(problem.plain[0], problem.prior.full_noise)

    @property
    def written(self) -> list[Array]:
        """The arrays that kernels write to: latents, and any imputed entries."""
        imputes = self.problem.prior.full_noise and not self.rows.observed.all()
        both = (self.rows, self.plain)
        return [rows.design for rows in both] + [rows.data for rows in both if imputes]

    @written.setter
    def written(self, arrays: list[Array]) -> None:
        for own, saved in zip(self.written, arrays, strict=True):
            own[...] = saved

    @property
    def latent_stream(self) -> Any:
        """The state of the generator that draws the stored latents."""
        return self.latent_rng.bit_generator.state

    @latent_stream.setter
    def latent_stream(self, state: Any) -> None:
        self.latent_rng.bit_generator.state = state

    def run(self, how: int, thin: int, keep: NDArray[np.bool_]) -> State:
        problem, size = self.problem, len(keep)
        trace = Parameters(*(np.empty((size, *array.shape)) for array in self.state))
        latents = np.empty((np.count_nonzero(keep), *problem.source_mean.shape))
        records = (self.rows, self.plain, problem.plain[1], problem.prior, self.state)
        outputs, general = (*trace, latents), generality(problem.prior)
        run_chain(self.rng, self.latent_rng, *records, how, thin, keep, outputs, general)
        return problem.named(trace) | {LATENTS: latents}

    def advance(self, keep: NDArray[np.bool_], thin: int, tuning: bool) -> State:
        return self.run(DRAW, thin, keep)


class LinearSampler(Sampler):
    """Blocked Gibbs. The state is the parameters alone; latents are drawn when they are kept."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.shapes = problem, problem.shapes()
        self.rows = compress(problem.plain[0], problem.prior.full_noise, always_spare=False)
        self.updates = _describe(problem, DRAW)
        if LATENTS in self.shapes:
            self.default_tune = 400
            # Recording and aligning a draw costs as much as a few sweeps of a small model.
            self.default_thin = 3 if self.rows.data.size <= 20_000 else 1
            self.max_thin = int(np.clip(600_000 // self.rows.data.size, 6, 150))
        elif problem.prior.structure == CONJUGATE and not np.isnan(problem.data).any():
            self.default_tune = 0  # the draws are independent
        else:
            self.max_thin = 20

    def start(self, rng: Generator) -> State:
        return self.problem.named(self.problem.guess.perturbed(rng, 0.5))

    def chain(self, state: State, rng: Generator, tune: int) -> Chain:
        return _LinearChain(self.problem, self.rows, self.problem.parameters(state), rng)

    def monitored(self, draws: State) -> Array:
        noise = draws[self.problem.noise_name]
        parts = [
            np.log(
                np.einsum("tjj->tj", noise) if noise.ndim == 3 else noise.reshape(len(noise), -1)
            )
        ]
        if "loading" in draws:  # each channel's signal variance, which no rotation changes
            loading = draws["loading"]
            mixed = loading @ draws["source_cov"] if "source_cov" in draws else loading
            parts.append(np.log((mixed * loading).sum(axis=-1)))
        return np.hstack([*parts, draws["coef"][..., -1]])

    def is_placeholder(self, state: State) -> bool:
        return "loading" in state and not state["loading"].any()

    def needs_compiling(self) -> bool:
        return needs_compiling(run_chain)


class LinearAscent(Ascent):
    """ICM maximises over the latents; EM integrates them out; "ml" is EM with no prior."""

    def __init__(self, problem: Problem, method: str) -> None:
        # Uncentred, the intercept's rounding error could exceed the tolerance.
        self._data_mean = np.nanmean(problem.data, axis=0)
        self._design_mean = np.append(0.0, problem.design[:, 1:].mean(axis=0))
        problem = problem.centred(self._data_mean, self._design_mean)
        self.guess = guess = problem.guess
        self.problem = problem = problem.without_prior() if method == "ml" else problem
        self.integrate = method != "icm"
        self.how = EXPECT if self.integrate else MODE
        self.rows = compress(problem.plain[0], problem.prior.full_noise, always_spare=True)
        self.updates = _describe(problem, self.how)
        self.default_starts = 4 if problem.source_mean.shape[1] else 1
        self._constant = log_prior_constant(problem.prior)
        self._unused_rng = np.random.default_rng(0)
        self._chain = _LinearChain(problem, self.rows, guess.state, self._unused_rng)
        channel, m = guess.channel_scale[:, None], problem.source_mean.shape[1]
        source = guess.design_scale[len(guess.design_scale) - m :]
        full = problem.prior.full_noise
        units = {"coef": channel / guess.design_scale}
        units["noise"] = channel * channel.T if full else channel**2
        if problem.prior.shared_noise:
            units["noise"].fill(units["noise"].mean())
        if problem.prior.free_source_cov:
            units["source_cov"] = np.outer(source, source)
        transforms = {"noise": "cholesky-cov" if full else "log", "source_cov": "cholesky-cov"}
        self._packer = Packer({name: unit.shape for name, unit in units.items()}, transforms, units)

    def start(self, rng: Generator | None) -> State:
        # Even the best guess is nudged, because a column of zero loadings would never move.
        source, size = (np.random.default_rng(0), 1e-2) if rng is None else (rng, 1.0)
        return self._named(self.guess.perturbed(source, size))

    def _named(self, state: Parameters) -> State:
        named = self.problem.named(state._replace(coef=state.coef.copy()))
        named["coef"][:, 0] -= named["coef"] @ self._design_mean - self._data_mean
        return named

    def _pack(self, state: Parameters) -> Array:
        return self._packer.pack(state._asdict() | {"coef": state.coef - self.guess.state.coef})

    def _unpack(self, vector: Array) -> Parameters:
        parts = self._packer.unpack(vector)
        coef, noise = self.guess.state.coef + parts["coef"], parts["noise"]
        if self.problem.prior.shared_noise:
            noise.fill(noise[0, 0])
        source_cov = parts.get("source_cov", np.eye(self.problem.source_mean.shape[1]))
        return Parameters(np.ascontiguousarray(coef), noise, source_cov)

    def _log_likelihood(self, rows: Rows, state: Parameters) -> float:
        full = self.problem.prior.full_noise
        return float(log_likelihood(self._unused_rng, rows, state, full, self.integrate).sum())

    def pack(self, state: State) -> Array:
        centred = self.problem.parameters(state)
        centred.coef[:, 0] += state["coef"] @ self._design_mean - self._data_mean
        return self._pack(centred)

    def unpack(self, vector: Array) -> State:
        problem, state = self.problem, self._unpack(vector)
        if not problem.source_mean.shape[1]:
            return self._named(state)
        plain = private_copy(problem.plain[0], problem.prior.full_noise)
        self._log_likelihood(plain, state)
        latents = problem.in_original_order(plain.design[:, problem.design.shape[1] :])
        return self._named(state) | {LATENTS: latents}

    def step(self, vector: Array) -> Array:
        self._chain.state = self._unpack(vector)
        self._chain.run(self.how, 1, np.zeros(1, dtype=bool))
        return self._pack(self._chain.state)

    def objective(self, vector: Array) -> float:
        state = self._unpack(vector)
        log_prior = self._constant + log_prior_kernel(self.problem.prior, state)
        return log_prior + self._log_likelihood(self.rows, state)

    def needs_compiling(self) -> bool:
        return needs_compiling(run_chain)
