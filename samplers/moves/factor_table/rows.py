"""The records of a table, and how data are laid out in them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentzoo.samplers.kernels.dense import Array

# What a pass does with the latents: draw them (Gibbs), take their mode (ICM), take their mean
# and covariance (EM), or take their mean alone.
DRAW, MODE, EXPECT, MEAN = range(4)


class Rows(NamedTuple):
    """The data, sorted into groups that share a pattern of missing entries.

    A large group is stored as the triangular factor of its rows, which has the same
    cross-products. The group's filled rows may be followed by spare ones, zero in the data, that
    carry the part of the latents' cross-products which the filled rows cannot.
    """

    design: Array  # (row, k); kernels overwrite the columns of S
    data: Array  # (row, p); zero where missing, or imputed under full noise
    source_mean: Array  # (row, m)
    first: NDArray[np.int64]  # (group + 1,) where each group begins
    filled: NDArray[np.int64]  # (group,) rows before the spare ones
    size: Array  # (group,) rows of the original data
    observed: NDArray[np.bool_]  # (group, p)
    channel_count: Array  # (p,) observed entries
    total: float  # n


class Parameters(NamedTuple):
    """Everything but the latents. Kernels update these arrays in place."""

    coef: Array  # (p, k)
    noise: Array  # (p, p), or (p, 1) for diagonal noise
    source_cov: Array  # (m, m)


def _patterns(data: Array) -> tuple[NDArray[np.bool_], NDArray[np.int64], NDArray[np.int64]]:
    """Return the distinct patterns of observed entries, their counts, and the rows in order."""
    seen = ~np.isnan(data)
    if seen.all():
        return seen[:1].copy(), np.array([len(data)]), np.arange(len(data))
    packed = np.ascontiguousarray(np.packbits(seen, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, example, group, count = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    return np.ascontiguousarray(seen[example]), count, np.argsort(group, kind="stable")


def plain_rows(data: Array, design: Array, source_mean: Array) -> tuple[Rows, NDArray[np.int64]]:
    """Keep every row. Also return the original position of each."""
    observed, count, order = _patterns(data)
    rows = Rows(
        design=np.ascontiguousarray(np.hstack([design, source_mean])[order]),
        data=np.ascontiguousarray(np.nan_to_num(data[order], copy=False)),
        source_mean=np.ascontiguousarray(source_mean[order]),
        first=np.concatenate([[0], np.cumsum(count)]),
        filled=count,
        size=count.astype(float),
        observed=observed,
        channel_count=count.astype(float) @ observed,
        total=float(len(data)),
    )
    return rows, order


def compress(rows: Rows, full_noise: bool, always_spare: bool) -> Rows:
    """Replace each large group by its triangular factor, so a sweep's cost ignores its size.

    Optimisers keep covariances in the spare rows and so need them in every group.
    """
    p, m = rows.data.shape[1], rows.source_mean.shape[1]
    q = rows.design.shape[1] - m
    table = np.hstack([rows.design[:, :q], rows.data, rows.source_mean])
    blocks, filled = [], []
    for g, observed in enumerate(rows.observed):
        block = table[rows.first[g] : rows.first[g + 1]]
        unknowns = m + (p - int(observed.sum()) if full_noise else 0)
        spare = unknowns if always_spare else 0
        if len(block) > q + observed.sum() + unknowns:
            used = block.any(axis=0)
            if len(block) > used.sum() + unknowns:
                factor = np.linalg.qr(block[:, used], mode="r")
                block, spare = np.zeros((len(factor), len(used))), unknowns
                block[:, used] = factor
        blocks.append(np.vstack([block, np.zeros((spare, q + p + m))]) if spare else block)
        filled.append(len(block))
    design, data, source_mean = np.split(np.vstack(blocks), [q, q + p], axis=1)
    return rows._replace(
        design=np.hstack([design, source_mean]),
        data=data.copy(),
        source_mean=source_mean.copy(),
        first=np.cumsum([0, *map(len, blocks)]),
        filled=np.array(filled),
    )


def private_copy(rows: Rows, full_noise: bool) -> Rows:
    """Copy the arrays that kernels write to, so that chains can share the rest."""
    imputes = full_noise and not rows.observed.all()
    return rows._replace(design=rows.design.copy(), data=rows.data.copy() if imputes else rows.data)
