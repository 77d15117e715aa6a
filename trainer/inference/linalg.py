"""Linear algebra on a stack of series.

Library calls cost more than they save on matrices of a few columns, so those are written out for the compiler to fuse.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from trainer.fusion import barrier, transpose

FEW = 6  # columns up to which a product of small matrices is written out
MANY = 48  # and up to which a product with every cell is
PANEL = 16  # rows that are eliminated together


def matmul(left: Float[Array, "... i k"], right: Float[Array, "... k j"]) -> Float[Array, "... i j"]:
    if left.shape[-1] > FEW:
        return jnp.matmul(left, right, precision="highest")
    if right.shape[-1] <= PANEL:  # a sum is computed once, where written-out terms are repeated in every reader
        return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)
    total = left[..., :, 0, None] * right[..., None, 0, :]
    for k in range(1, left.shape[-1]):
        total += left[..., :, k, None] * right[..., None, k, :]
    return total


def mix_columns(
    matrices: Float[Array, "series i k"], columns: Float[Array, "cell k series"]
) -> Float[Array, "cell i series"]:
    """Each series' matrix times its columns. A library call needs two transposes, and so pays only for many columns."""
    if columns.shape[1] > MANY:
        return jnp.einsum("sik,cks->cis", matrices, columns, precision="highest")
    by_column = transpose(matrices)
    first, *rest = (by_column[k] * columns[:, k, None] for k in range(columns.shape[1]))
    return barrier(sum(rest, first))


def apply(matrix: Float[Array, "... i k"], vector: Float[Array, "... k"]) -> Float[Array, "... i"]:
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def combine(weights: Float[Array, "... k"], rows: Float[Array, "... k j"]) -> Float[Array, "... j"]:
    """A weighted sum of rows."""
    return matmul(weights[..., None, :], rows)[..., 0, :]


def column_dots(left: Float[Array, "... k j"], right: Float[Array, "... k j"]) -> Float[Array, "... j"]:
    if left.shape[-2] > MANY:
        return jnp.sum(left * right, axis=-2)
    return sum(
        (left[..., k, :] * right[..., k, :] for k in range(1, left.shape[-2])), left[..., 0, :] * right[..., 0, :]
    )


def gram(left: Float[Array, "... i k"], right: Float[Array, "... j k"]) -> Float[Array, "... i j"]:
    """`left right'`."""
    if left.shape[-2] > FEW:
        return jnp.matmul(left, right.mT, precision="highest")
    return jnp.sum(left[..., :, None, :] * right[..., None, :, :], axis=-1)


def inverse_root(matrix: Float[Array, "... k k"]) -> Float[Array, "... k k"]:
    """The inverse of the Cholesky factor: a lower triangular V with `V matrix V' = I`, by elimination on [matrix, I].

    JAX's batched LAPACK calls wait on a thread pool that CPU devices also occupy, and can deadlock on a mesh of them.
    """
    size = matrix.shape[-1]
    padded = size if size <= PANEL else size + -size % PANEL
    rows = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, padded - size), (0, 2 * padded - size)])
    rows += np.hstack([np.diag(np.arange(padded) >= size), np.eye(padded)]).astype(rows.dtype)
    if size <= PANEL:  # the stack goes last, so that it fills the processor's vectors
        rows = lax.fori_loop(0, size, _eliminate_row, rows.reshape(-1, size, 2 * size).T).T.reshape(rows.shape)
    else:
        rows = lax.fori_loop(0, padded // PANEL, _eliminate_panel, rows)
    return rows[..., :size, padded : padded + size]


def diagonal(matrices: Float[Array, "... k k"]) -> Float[Array, "... k"]:
    return (matrices * jnp.eye(matrices.shape[-1])).sum(axis=-1)


def _eliminate_row(k: Array, rows: Float[Array, "column row stack"]) -> Array:
    size = rows.shape[1]
    row = lax.dynamic_slice_in_dim(rows, k, 1, axis=1)
    row *= lax.rsqrt(lax.dynamic_slice_in_dim(row, k, 1, axis=0))
    position = jnp.arange(size)[:, None]
    return jnp.where(position == k, row, rows - jnp.where(position > k, row[:size, 0], 0.0) * row)


def _eliminate_panel(panel: Array, rows: Array) -> Array:
    size, first = rows.shape[-2], panel * PANEL
    band = lax.dynamic_slice_in_dim(rows, first, PANEL, axis=-2)
    band = matmul(inverse_root(lax.dynamic_slice_in_dim(band, first, PANEL, axis=-1)), band)
    below = jnp.where(jnp.arange(size) >= first + PANEL, band[..., :size], 0.0)
    return lax.dynamic_update_slice_in_dim(rows - matmul(below.mT, band), band, first, axis=-2)
