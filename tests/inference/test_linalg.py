import jax
import jax.numpy as jnp
import numpy as np
import pytest

from trainer.inference.linalg import column_dots, gram, inverse_root, matmul


@pytest.mark.parametrize("size", [1, 2, 6, 7, 16, 17, 50])
def test_inverse_root_inverts_the_cholesky_factor(size):
    factor = np.random.default_rng(size).normal(size=(3, size, 2 * size + 3))
    matrix = factor @ factor.mT
    expected = np.linalg.inv(np.linalg.cholesky(matrix))
    np.testing.assert_allclose(jax.jit(inverse_root)(matrix.astype(np.float32)), expected, atol=2e-6)


@pytest.mark.parametrize("size", [2, 9])
def test_written_out_products_equal_the_library_ones(size):
    left, right = jnp.asarray(np.random.default_rng(0).normal(size=(2, 4, size, size)), jnp.float32)
    np.testing.assert_allclose(matmul(left, right), left @ right, atol=1e-5)
    np.testing.assert_allclose(gram(left, right), left @ right.mT, atol=1e-5)
    np.testing.assert_allclose(column_dots(left, right), (left * right).sum(axis=1), atol=1e-5)
