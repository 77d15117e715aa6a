import jax
import numpy as np

from trainer.models.demand import Latents, Rows, log_demand

SERIES, ROWS, COLUMNS, DRAWS = 3, 5, 4, 6


def example():
    normal = np.random.default_rng(0).normal
    latents = Latents(*(normal(size=(SERIES, size, DRAWS)) for size in (COLUMNS, ROWS, ROWS, 3)))
    return latents, Rows(*(normal(size=(SERIES, ROWS, size)) for size in (COLUMNS, 3, 1, 1, 1)))


def test_the_parts_add_up_to_the_linear_predictor_on_hosts_and_devices():
    latents, rows = example()
    expected = np.einsum("src,scd->srd", rows.design, latents.coefficients) + latents.states + latents.effect
    expected += np.einsum("srk,skd->srd", rows.market_exposure, latents.market)
    expected += rows.own_price + rows.rival_prices + rows.offset
    on_host = log_demand(latents, rows).total
    assert isinstance(on_host, np.ndarray)
    np.testing.assert_allclose(on_host, expected)
    np.testing.assert_allclose(jax.jit(jax.vmap(log_demand))(latents, rows).total, expected, atol=1e-5)


def test_its_slope_in_a_column_is_the_coefficient():
    latents, rows = example()
    slopes = jax.grad(lambda design: log_demand(latents, rows._replace(design=design)).total.sum())
    expected = np.broadcast_to(latents.coefficients.sum(axis=-1)[:, None], rows.design.shape)
    np.testing.assert_allclose(slopes(rows.design), expected, atol=1e-5)
