"""A recording's arrays, and the translation between named variables and kernel records."""

import numpy as np
from scipy.special import digamma, gammaln

from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.drivers.threads import side_by_side
from latentzoo.samplers.kernels.blocks import block_diagonal, diagonal_blocks
from latentzoo.samplers.kernels.dense import Array
from latentzoo.samplers.kernels.padded import pad, thin_product
from latentzoo.samplers.poisson.design import Design
from latentzoo.samplers.poisson.layout import Layout
from latentzoo.samplers.poisson.likelihood import Sums, sum_counts
from latentzoo.samplers.poisson.recording import Recording
from latentzoo.samplers.poisson.records import Counts, Indices, Parameters, Paths, Prior, Tuning

_LARGEST_LOG_RATE = 90.0
_NO_PRODUCTS = np.empty((2, 0), dtype=np.int64)


class Problem(Layout):
    """A recording, the layout of its latents, and the prior."""

    def __init__(self, data: Recording, layout: Layout, dispersed: bool, prior: Prior) -> None:
        super().__init__(layout.labels, layout.clusters, layout.p, layout.q, layout.process_noise)
        self.data, self.design, self.dispersed = data, data.design, dispersed
        self.prior = prior._replace(dynamics_var=np.full((self.size,) * 2, prior.dynamics_var))
        self.n = data.n
        self.coef_variances = np.column_stack(  # of (b, A)
            [np.full(self.size, prior.drift_var), self.prior.dynamics_var]
        )
        variances = [prior.loading_var, prior.shared_loading_var]
        self.loading_vars = np.repeat(variances, [self.p, self.q])
        self.latent_loading_vars = np.repeat(variances, [self.own, self.q])
        frequency = np.tile(np.arange(1.0, data.design.terms + 1), len(data.design.parts))
        self.latent_effect_vars = prior.evoked_latent_var / frequency[:, None]
        # A shared block of another size keeps the same degrees of freedom beyond its dimension.
        self.process_dfs = prior.process_df + self.noise_sizes - self.noise_sizes[0]

    def relabelled(self, labels: Indices, clusters: int, dynamics_var: Array) -> "Problem":
        """Return the same counts with other clusters, and (D, D) variances for their dynamics."""
        layout = Layout(labels, clusters, self.p, self.q, self.process_noise)
        prior = self.prior._replace(dynamics_var=dynamics_var)
        return Problem(self.data, layout, self.dispersed, prior)

    def subset(self, neurons: Indices, layout: Layout, design: Design | None = None) -> "Problem":
        """Return the problem of some neurons, in another layout and perhaps another design."""
        prior = self.prior._replace(
            baseline_mean=self.prior.baseline_mean[neurons],
            dynamics_var=self.prior.dynamics_var[0, 0],
        )
        data = Recording(self.data.values[:, neurons], self.data.lengths, design or self.design)
        return Problem(data, layout, self.dispersed, prior)

    def folded(self, state: Parameters) -> Parameters:
        """Return parameters with the same rates, whose `effects` hold the whole response."""
        if not state.latent_effects.any():
            return state
        effects = state.effects.copy()
        through = self.spread(state.loading) @ state.latent_effects.T
        effects[:, self.design.n_covariates :] += through
        return state._replace(effects=effects, latent_effects=0.0 * state.latent_effects)

    def absorbed(self, state: Parameters, x: Array) -> tuple[Parameters, Array]:
        """Likewise, with latents that hold the part that runs through the loadings."""
        if not state.latent_effects.any():
            return state, x
        waves = self.design.waves(state.latent_effects).reshape(-1, self.size)
        state = state._replace(latent_effects=0.0 * state.latent_effects)
        return state, x + waves[self.design.cell]

    def kept_information(self, state: Parameters) -> Array:
        """Return about the share of a Poisson count's information that each neuron's keep."""
        if not self.dispersed:
            return np.ones(self.neurons)
        dispersion = state.dispersion
        return (1.0 + dispersion) / (1.0 + dispersion + dispersion * self.data.busy_counts)

    def tuning(self, state: Parameters, spread: bool = False) -> Tuning:
        """Lay the neurons' parameters out for the kernels; `spread` adds what covariances need."""
        loading, (row, col) = self.spread(state.loading), self.pairs[:, : None if spread else 0]
        products = loading[:, row] * loading[:, col]
        width = self.data.padded.values.shape[1]
        loading_t, pairs_t = (pad(pad(a.T).T) for a in (loading, products))
        return Tuning(
            pad(self.design.table(state.baseline, self.folded(state).effects)),
            pad(state.effects[:, : self.design.n_covariates].T),
            pad(loading.T),
            loading_t,
            pad((products * np.where(row == col, 0.5, 1.0)).T),
            pairs_t,
            pad(state.dispersion, 1.0)[: width * self.dispersed],
        )

    def sums(
        self,
        tuning: Tuning,
        paths: Paths,
        *,
        latents: bool = False,
        neurons: bool = False,
        products: Indices = _NO_PRODUCTS,
        cores: int = 0,
    ) -> Sums:
        """Pass over the counts. With `cores` it is done in pieces, the same for any number."""
        entries = np.empty((self.n, 0)) if paths.spread is None else paths.spread.entries
        counts, wanted = self.data.padded, (latents, neurons, products)
        if not cores or len(self.data.pieces) == 1:
            return sum_counts(counts, tuning, paths.mean, entries, *wanted)
        pieces = [
            (
                Counts(counts.values[rows], counts.cell[rows], counts.covariates[rows]),
                tuning,
                paths.mean[rows],
                entries[rows],
                *wanted,
            )
            for rows in (slice(edges[0], edges[-1]) for edges in self.data.pieces)
        ]
        parts = zip(Sums._fields, *side_by_side(sum_counts, pieces, cores), strict=True)
        by_row = {"by_bin", "to_latents"}
        return Sums(*(np.concatenate(a) if name in by_row else np.sum(a, 0) for name, *a in parts))

    def constants(self, state: Parameters) -> tuple[Array, Array]:
        """Return each neuron's terms that hold no log rate, and their slope in log dispersion.

        The counts' log factorials are left out.
        """
        if not self.dispersed:
            return np.zeros(self.neurons), np.zeros(self.neurons)
        neuron, count, times = self.data.histogram
        shape = 1.0 / state.dispersion[neuron]
        value = gammaln(count + shape) - gammaln(shape) - count * np.log(shape)
        slope = count - shape * (digamma(count + shape) - digamma(shape))
        return (
            np.bincount(neuron, times * value, self.neurons),
            np.bincount(neuron, times * slope, self.neurons),
        )

    def bin_constants(self, state: Parameters) -> Array:
        """Return each bin's terms that hold no log rate, with the log factorials."""
        if not self.dispersed:
            return -self.data.log_factorials
        row, neuron = np.nonzero(self.data.counts)
        count, shape = self.data.counts[row, neuron], 1.0 / state.dispersion[neuron]
        value = gammaln(count + shape) - gammaln(shape) - count * np.log(shape)
        return np.bincount(row, value, self.n) - self.data.log_factorials

    def known_part(self, state: Parameters) -> Array:
        """Return the (n, N) log rates without the latents."""
        design = self.design
        out = design.table(state.baseline, self.folded(state).effects)[design.cell]
        if design.n_covariates:
            out += design.covariates @ state.effects[:, : design.n_covariates].T
        return out

    def log_rates(self, state: Parameters, x: Array) -> Array:
        """Return the (n, N) log rates."""
        out = self.known_part(state)
        out += x @ self.spread(state.loading).T
        return out

    def half_variances(self, state: Parameters, paths: Paths) -> Array:
        """Return half the variance of each log rate, which adds to the log of its mean rate."""
        assert paths.spread is not None
        return thin_product(paths.spread.entries, self.tuning(state, True).pairs)[:, : self.neurons]

    def lifts(self, state: Parameters, paths: Paths, log_rates: Array) -> Array:
        """Return about what, added to each log rate, has the effect of averaging over `paths`."""
        half = self.half_variances(state, paths)
        if not self.dispersed:
            return half
        odds = state.dispersion * np.exp(np.minimum(log_rates, _LARGEST_LOG_RATE))
        return half * (1.0 - odds) / (1.0 + odds * (1.0 + 2.0 * half))

    def derivatives(self, state: Parameters, log_rates: Array) -> tuple[Array, Array]:
        """Return the likelihood's slope and curvature in each log rate; zero in gaps."""
        counts, rates = self.data.counts, np.exp(np.minimum(log_rates, _LARGEST_LOG_RATE))
        if self.data.seen is not None:
            rates *= self.data.seen
        if not self.dispersed:
            return counts - rates, rates
        rest = 1.0 / (1.0 + state.dispersion * rates)
        expected = (1.0 + state.dispersion * counts) * rates * rest
        return counts - expected, expected * rest

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each of the model's variables."""
        named = self.named(self.blank())
        return {name: a.shape for name, a in named.items()} | {LATENTS: (self.n, self.size)}

    def blank(self) -> Parameters:
        """Return parameters with no effect on the rates, and latents of variance one."""
        identity, zeros = np.eye(self.size), np.zeros(self.size)
        return Parameters(
            baseline=np.log(self.data.mean_counts),
            loading=np.zeros((self.neurons, self.p + self.q)),
            dynamics=0.9 * identity,
            drift=zeros,
            process_cov=0.19 * identity,
            initial_mean=zeros,
            effects=np.zeros((self.neurons, self.design.size)),
            evoked_var=0.1 / np.ones(self.design.variance_shape).cumsum(axis=1) ** 2,
            dispersion=np.full(self.neurons * self.dispersed, self.prior.dispersion_median),
            latent_effects=np.zeros((len(self.latent_effect_vars), self.size)),
        )

    def dense_noise(self, state: State) -> Array:
        """Return the (..., D, D) process noise of named variables with any leading axes."""
        cov = state["process_cov"]
        if self.process_noise == "diagonal":
            return block_diagonal(cov[..., None, None])
        if self.process_noise == "full":
            return np.array(cov, order="C")
        out = np.zeros((*cov.shape[:-3], self.size, self.size))
        out[..., : self.own, : self.own] = block_diagonal(cov)
        if self.q:
            out[..., self.own :, self.own :] = state["shared_process_cov"]
        return out

    def _named_noise(self, dense: Array) -> State:
        if self.process_noise == "diagonal":
            return {"process_cov": np.einsum("...ii->...i", dense)}
        if self.process_noise == "full":
            return {"process_cov": dense}
        own = {"process_cov": diagonal_blocks(dense[..., : self.own, : self.own], self.p)}
        return own | ({"shared_process_cov": dense[..., self.own :, self.own :]} if self.q else {})

    def named(self, state: Parameters) -> State:
        """Name the parameters as the graph does. They may have leading axes."""
        design, count = self.design, self.design.n_covariates
        out = {"baseline": state.baseline, "loading": state.loading[..., : self.p]}
        out |= {"dynamics": state.dynamics, "drift": state.drift}
        out |= self._named_noise(state.process_cov) | {"initial_mean": state.initial_mean}
        if self.q:
            out["shared_loading"] = state.loading[..., self.p :]
        if count:
            out["coef"] = state.effects[..., :count] / design.scale
            out["baseline"] = state.baseline - out["coef"] @ design.centre
        if design.terms:
            shape = (*state.effects.shape[:-1], len(design.parts), design.terms)
            out["evoked_weight"] = state.effects[..., count:].reshape(shape)
            out["evoked_latent"] = state.latent_effects.reshape(*shape[:-3], *shape[-2:], self.size)
            out["evoked_var"] = state.evoked_var
        return out | ({"dispersion": state.dispersion} if self.dispersed else {})

    def joined_loading(self, state: State) -> Array:
        """Return the (..., N, p + q) loadings of named variables."""
        if not self.q:
            return state["loading"]
        return np.concatenate([state["loading"], state["shared_loading"]], axis=-1)

    def joined_effects(self, state: State) -> Array:
        """Return the (..., N, input) effects of named variables."""
        design, shape = self.design, state["baseline"].shape
        coef = state["coef"] * design.scale if design.n_covariates else np.empty((*shape, 0))
        weights = state["evoked_weight"].reshape(*shape, -1) if design.terms else coef[..., :0]
        return np.concatenate([coef, weights], axis=-1)

    def joined_latent_effects(self, state: State) -> Array:
        """Return the (..., evoked term, D) ``B`` of named variables."""
        shape = (*state["drift"].shape[:-1], len(self.latent_effect_vars), self.size)
        return state["evoked_latent"].reshape(shape) if self.design.terms else np.empty(shape)

    def parameters(self, state: State) -> Parameters:
        """Invert `named`."""
        design, effects = self.design, self.joined_effects(state)
        record = Parameters(
            state["baseline"]
            + effects[..., : design.n_covariates] @ (design.centre / design.scale),
            self.joined_loading(state),
            state["dynamics"],
            state["drift"],
            self.dense_noise(state),
            state["initial_mean"],
            effects,
            state["evoked_var"] if design.terms else np.empty(design.variance_shape),
            state["dispersion"] if self.dispersed else np.empty(0),
            self.joined_latent_effects(state),
        )
        return Parameters(*(np.array(a, float, order="C") for a in record))
