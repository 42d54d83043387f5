"""Turn a multivariate normal part of a density into independent entries."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.tensor.basic import AllocDiag
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.linalg import Cholesky, MatrixInverse
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape

from latentzoo.samplers.open.read.expressions import Program, real
from latentzoo.samplers.open.read.forms import Normal
from latentzoo.samplers.open.read.operations import core


class Correlated(NamedTuple):
    """Rows of `residual` are normal, with `matrix` as their covariance or their precision."""

    residual: Variable
    matrix: Variable
    is_precision: bool


def _bare(matrix: Variable) -> Variable:
    """Look through what changes nothing but the leading axes of length one."""
    op = core(matrix)
    pads = isinstance(op, DimShuffle) and op.is_left_expand_dims and op.input_ndim >= 2
    if pads or isinstance(op, ps.Identity | SpecifyShape | ViewOp):
        return _bare(matrix.owner.inputs[0])
    return matrix


def _split(matrix: Variable) -> tuple[Any, Variable]:
    """Return a multiple that is the same throughout each matrix, and what it multiplies."""
    matrix = _bare(matrix)
    if isinstance(core(matrix), ps.Mul) and len(matrix.owner.inputs) == 2:
        for scalar, rest in (matrix.owner.inputs, matrix.owner.inputs[::-1]):
            if all(scalar.type.broadcastable[-2:]):
                return real(scalar)[..., 0], _bare(rest)
    return real(1.0), matrix


def _simplified(covariance: Variable) -> tuple[Any, Variable | None, bool]:
    """Return a standard deviation, the matrix that remains, and whether that is a precision."""
    variance, matrix = _split(covariance)
    sd, op = pt.sqrt(variance), core(matrix)
    if isinstance(op, AllocDiag) and matrix.ndim == 2 and not op.offset:
        return sd * pt.sqrt(real(matrix.owner.inputs[0])), None, False
    if isinstance(op, MatrixInverse):
        precision, matrix = _split(matrix.owner.inputs[0])
        return sd / pt.sqrt(precision), matrix, True
    if type(op) is Dot:
        left, right = matrix.owner.inputs
        turns = isinstance(core(right), DimShuffle) and core(right).is_matrix_transpose
        if turns and right.owner.inputs[0] is left:
            multiple, root = _split(left)
            if isinstance(core(root), Cholesky) and core(root).lower:
                inner_sd, inner, is_precision = _simplified(root.owner.inputs[0])
                return sd * abs(multiple) * inner_sd, inner, is_precision
            return sd * abs(multiple), root @ root.mT, False
    return sd, matrix, False


def whiten(part: Normal, program: Program) -> tuple[Normal, Correlated | None]:
    """Return the same density with no `covariance`, and what a conjugate draw of that needs."""
    if part.covariance is None:
        return part, None
    sd, matrix, is_precision = _simplified(part.covariance)
    sd = sd * part.sd
    if matrix is None:
        return part._replace(sd=sd, covariance=None), None
    root, size = pt.linalg.cholesky(real(matrix)), program.shape(matrix)[-1]
    # The mask tells the expansion which entries are always zero.
    triangle = (root if is_precision else pt.linalg.inv(root)) * np.tri(size)
    mixer = triangle if is_precision else triangle.mT
    residual = part.residual * np.ones(size)
    is_batch = matrix.ndim > 2
    white = (residual[..., None, :] @ mixer)[..., 0, :] if is_batch else residual @ mixer
    log_sizes = -pt.log(pt.diagonal(triangle, axis1=-2, axis2=-1))
    shape = np.broadcast_shapes(program.shape(white), program.shape(sd))
    volume = part.volume + log_sizes.sum() * (np.prod(shape) / np.prod(program.shape(log_sizes)))
    plain = part._replace(residual=white, sd=sd, covariance=None, volume=volume)
    if program.needs(matrix) & program.needs(residual, sd, real(part.volume)):
        return plain, None
    return plain, Correlated(residual / sd, matrix, is_precision)
