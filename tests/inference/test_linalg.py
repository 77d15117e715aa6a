import jax
import jax.numpy as jnp
import numpy as np
import pytest

from trainer.inference.linalg import column_dots, gram, inverse_root, matmul, mix_columns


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


@pytest.mark.parametrize("size", [3, 50])
def test_each_series_mixes_its_own_columns(size):
    rng = np.random.default_rng(0)
    matrices, columns = (rng.normal(size=shape).astype(np.float32) for shape in ((4, 2, size), (5, size, 4)))
    mixed, squares = jax.jit(lambda a, b: (mix_columns(a, b), column_dots(b, b)))(matrices, columns)
    np.testing.assert_allclose(mixed, (matrices @ columns.transpose(2, 1, 0)).T, atol=1e-5)
    np.testing.assert_allclose(squares, (columns**2).sum(axis=1), rtol=1e-5)
