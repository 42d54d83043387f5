"""Align draws of the Poisson LDS, one block of latents at a time."""

from typing import Any

import numpy as np

from latentzoo.models.common.symmetry import aligning_rotations, signed_permutations
from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.poisson.blocks.basis_moves import in_basis
from latentzoo.samplers.poisson.problem import Problem


def align_draws(problem: Problem, draws: State, latent_stride: int, labels: Any = None) -> State:
    """Rotate each cluster's latents, and the shared ones."""
    shape, p = draws["baseline"].shape[:2], problem.p
    # Weighted so that nearly silent neurons, whose loadings are mostly prior, have little say.
    weight = np.sqrt(np.minimum(problem.data.counts.sum(axis=0), 100.0) + 1.0)[:, None]
    loadings = problem.joined_loading(draws).reshape(-1, problem.neurons, p + problem.q) * weight
    each = np.broadcast_to(problem.labels if labels is None else labels, (*shape, problem.neurons))
    each = each.reshape(len(loadings), -1)
    change = np.tile(np.eye(problem.size), (len(loadings), 1, 1))
    # Diagonal noise allows only reordering and sign flips.
    turns: Any = signed_permutations if problem.process_noise == "diagonal" else aligning_rotations
    for j in np.unique(each):
        present, members = (each == j).any(axis=1), (each == j).any(axis=0)
        own = (loadings[..., :p] * (each == j)[..., None])[present][:, members]
        change[present, problem.blocks[j], problem.blocks[j]] = turns(own)
    if problem.q:
        change[:, problem.own :, problem.own :] = turns(loadings[..., p:])
    change = change.reshape(*shape, problem.size, problem.size)
    aligned = problem.named(in_basis(problem, problem.parameters(draws), change, labels))
    if LATENTS in draws:
        aligned[LATENTS] = draws[LATENTS] @ change[:, ::latent_stride]
    return aligned
