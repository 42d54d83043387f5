"""Align draws of the Poisson LDS, one cluster at a time."""

from typing import Any

import numpy as np

from latentzoo.models.common.symmetry import Block, aligning_rotations, signed_permutations
from latentzoo.samplers.base import LATENTS, State
from latentzoo.samplers.kernels.blocks import block_diagonal
from latentzoo.samplers.poisson.basis_moves import in_basis
from latentzoo.samplers.poisson.problem import Problem


def align_draws(problem: Problem, draws: State, latent_stride: int, labels: Any = None) -> State:
    """Rotate each cluster's latents; diagonal noise allows only reordering and sign flips."""
    shape, p = draws["baseline"].shape[:2], problem.p
    # Weighted so that nearly silent neurons, whose loadings are mostly prior, have little say.
    weight = np.sqrt(np.minimum(problem.counts.sum(axis=0), 100.0) + 1.0)[:, None]
    loadings = draws["loading"].reshape(-1, problem.neurons, p) * weight
    each = np.broadcast_to(
        problem.labels if labels is None else labels, (*shape, problem.neurons)
    ).reshape(len(loadings), -1)
    turns = [np.tile(np.eye(p), (len(loadings), 1, 1)) for _ in range(problem.clusters)]
    for j in np.unique(each):
        present, members = (each == j).any(axis=1), (each == j).any(axis=0)
        own = (loadings * (each == j)[..., None])[present][:, members]
        turns[j][present] = (
            signed_permutations(own)
            if problem.process_noise == "diagonal"
            else aligning_rotations(own, [Block(np.eye(p), rotates=True)])
        )
    change = block_diagonal(np.stack(turns, axis=1)).reshape(*shape, problem.size, problem.size)
    aligned = problem.named(in_basis(problem, problem.parameters(draws), change, labels))
    if LATENTS in draws:
        aligned[LATENTS] = draws[LATENTS] @ change[:, ::latent_stride]
    return aligned
