"""The symmetries of a linear model's posterior, read from its prior."""

import numpy as np

from latentzoo.models.common.symmetry import Block, aligning_rotations, invariant_blocks
from latentzoo.models.linear.resolve import ResolvedPrior
from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.kernels.dense import Array


def _source_root(prior: ResolvedPrior) -> Array:
    """Return the root of ``V``; a symmetry is orthogonal once this whitens the latents."""
    values, vectors = np.linalg.eigh(prior.source_scale)
    return (vectors * np.sqrt(values)) @ vectors.T


def symmetry_blocks(prior: ResolvedPrior, source_mean: Array) -> list[Block]:
    """Return the subspaces of the whitened latents that neither the prior nor ``S0`` pins down."""
    (p, k), m = prior.coef_mean.shape, len(prior.source_scale)
    if not m:
        return []
    q, root = k - m, _source_root(prior)
    whiten = np.eye(k)
    whiten[q:, q:] = root
    # (channel, channel, k, k) blocks of the covariance, or only the diagonal ones
    if prior.form == "dense":
        cov = whiten @ prior.coef_cov.reshape(p, k, p, k).transpose(0, 2, 1, 3) @ whiten
        sd = np.sqrt(np.einsum("jjcc->jc", cov))
    else:
        cov = (whiten @ prior.coef_cov @ whiten).reshape(-1, 1, k, k)
        sd = np.sqrt(np.einsum("jicc->jc", cov))
    sd[:, q:] = sd[:, q:].max(axis=1, keepdims=True)
    other_sd = sd[None] if prior.form == "dense" else sd[:, None]
    cov = cov / sd[:, None, :, None] / other_sd[:, :, None]
    pinned = np.vstack([prior.coef_mean[:, q:] @ root, source_mean @ np.linalg.inv(root)])
    pinned = pinned[pinned.any(axis=1)]
    pinned /= np.linalg.norm(pinned, axis=1, keepdims=True)
    vectors = np.vstack([pinned, cov[..., :q, q:].reshape(-1, m)])
    return invariant_blocks(vectors, cov[..., q:, q:].reshape(-1, m, m))


def align_draws(
    draws: State, latent_stride: int, prior: ResolvedPrior, blocks: list[Block]
) -> State:
    """Turn every draw to a common orientation."""
    if not blocks:
        return draws
    loading, root = draws["loading"], _source_root(prior)
    unroot, m = np.linalg.inv(root), len(root)
    spread, principal = np.ones(loading.shape[2]), prior.noise_scale.ndim == 0
    if not principal:  # in each channel's own spread, so that no units decide the orientation
        signal = loading @ draws["source_cov"] if "source_cov" in draws else loading
        full = "noise_cov" in draws
        noise = np.einsum("...jj->...j", draws["noise_cov"]) if full else draws["noise_var"]
        spread = np.sqrt(((signal * loading).sum(axis=-1) + noise).mean(axis=(0, 1)))
    standardised = (loading @ root / spread[:, None]).reshape(-1, len(spread), m)
    rotation = aligning_rotations(standardised, blocks, principal).reshape(*loading.shape[:2], m, m)
    change = unroot @ rotation @ root
    aligned = draws | {"loading": loading @ root @ rotation @ unroot}
    if "source_cov" in draws:
        aligned["source_cov"] = change.mT @ draws["source_cov"] @ change
    if LATENTS in draws:
        aligned[LATENTS] = draws[LATENTS] @ change[:, ::latent_stride]
    return aligned
