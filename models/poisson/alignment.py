"""Align draws of the Poisson LDS, one cluster at a time."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from latentzoo.models.symmetry import Block, aligning_rotations
from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.dense import Array
from latentzoo.samplers.poisson.basis_moves import in_basis
from latentzoo.samplers.poisson.problem import Problem, block_diagonal


def _match_signed(loadings: Array, target: Array) -> Array:
    overlap = loadings.mT @ target
    out = np.zeros_like(overlap)
    for matrix, each in zip(out, overlap, strict=True):
        pairs = linear_sum_assignment(np.abs(each), maximize=True)
        matrix[pairs] = np.where(each[pairs] < 0, -1.0, 1.0)
    return out


def signed_permutations(loadings: Array) -> Array:
    """Return the reordering and signs that bring each (channel, latent) draw nearest the rest."""
    sample = loadings[:: max(1, len(loadings) // 250)]
    target = sample[-1]
    for _ in range(10):
        target = (sample @ _match_signed(sample, target)).mean(axis=0)
    target = target[:, np.argsort(-(target**2).sum(axis=0), kind="stable")]
    return _match_signed(loadings, target * np.where((target**3).sum(axis=0) < 0, -1.0, 1.0))


def align_draws(problem: Problem, draws: State, latent_stride: int) -> State:
    """Rotate each cluster's latents; diagonal noise allows only reordering and sign flips."""
    shape, p = draws["baseline"].shape[:2], problem.p
    # Weighted so that nearly silent neurons, whose loadings are mostly prior, have little say.
    weight = np.sqrt(np.minimum(problem.counts.sum(axis=0), 100.0) + 1.0)[:, None]
    loadings = draws["loading"].reshape(-1, problem.neurons, p) * weight
    turns = [
        signed_permutations(loadings[:, members])
        if problem.process_noise == "diagonal"
        else aligning_rotations(loadings[:, members], [Block(np.eye(p), rotates=True)])
        for members in problem.members
    ]
    change = block_diagonal(np.stack(turns, axis=1)).reshape(*shape, problem.size, problem.size)
    aligned = problem.named(in_basis(problem, problem.parameters(draws), change))
    if LATENTS in draws:
        aligned[LATENTS] = draws[LATENTS] @ change[:, ::latent_stride]
    return aligned
