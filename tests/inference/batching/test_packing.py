import jax
import numpy as np
import pytest

from tests.fits import engine_for, sales
from trainer.inference.batching import buckets, packing


@pytest.mark.parametrize("sparse", [buckets.SPARSE, 2], ids=["aligned", "listed"])
def test_a_block_too_large_to_pack_at_once_is_the_same_in_pieces(sparse, monkeypatch):
    def blocks():
        with engine_for(sales().sample(frac=0.9, random_state=0), batch_size=32) as (engine, _):
            return jax.tree.leaves(jax.device_get(list(engine.blocks(engine.addresses))))

    monkeypatch.setattr(buckets, "SPARSE", sparse)
    whole = blocks()
    monkeypatch.setattr(packing, "VALUES_AT_ONCE", 500)
    for expected, found in zip(whole, blocks(), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
