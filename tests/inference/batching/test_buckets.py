from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trainer.inference.batching.buckets import CPU_BLOCK, EMPTY, LARGEST_BLOCK, Extents, block_size, plan
from trainer.runtime.machines.memory import GB, accelerator_bytes


def extents(rng, count, groups, slots, processes):
    ends = np.sort(rng.integers(0, slots, (2, count)), axis=0)
    group = np.sort(rng.integers(0, groups, count))
    return Extents(np.arange(count) % processes, group, ends[1] - ends[0] + 1, *ends)


def plans(every, slots, processes, columns=2, repeated=False, devices=2, batch_size=None):
    options = {"slots": slots, "columns": columns, "repeated": repeated, "devices": devices, "batch_size": batch_size}
    return [plan(every, process=at, processes=processes, block=CPU_BLOCK, seed=0, **options) for at in range(processes)]


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.integers(1, 400),
    st.integers(1, 60),
    st.integers(1, 900),
    st.integers(1, 3),
    st.sampled_from([2, 500]),
    st.booleans(),
    st.none() | st.integers(1, 500),
)
def test_every_series_has_one_place_that_holds_its_rows(count, groups, slots, processes, columns, repeated, batch):
    every = extents(np.random.default_rng(count), count, groups, slots, processes)
    by_process = plans(every, slots, processes, columns, repeated, batch_size=batch)
    assert len({tuple((b.cells, b.series.shape) for b in buckets) for buckets in by_process}) == 1
    placed = []
    for process, buckets in enumerate(by_process):
        for bucket in buckets:
            step, tile, _ = np.nonzero(bucket.series != EMPTY)
            members = bucket.series[bucket.series != EMPTY]
            placed += members.tolist()
            assert bucket.series.shape[1] % 2 == 0
            assert (every.process[members] == process).all()
            assert (every.group[members] == bucket.group[step, tile]).all()
            assert (every.n_obs[members] <= bucket.cells).all()
            if bucket.start is not None:
                start = bucket.start[step, tile]
                assert ((start <= every.first_slot[members]) & (every.last_slot[members] < start + bucket.cells)).all()
                assert (start + bucket.cells <= slots).all()
    assert sorted(placed) == list(range(count))


@pytest.mark.parametrize("groups", [1, 20_000], ids=["one category", "tiny groups"])
def test_padding_is_small_however_series_are_grouped(groups):
    count = 40_000
    group = np.sort(np.random.default_rng(0).integers(0, groups, count))
    every = Extents(np.arange(count) % 2, group, *(np.full(count, value) for value in (100, 0, 99)))
    for (bucket,) in plans(every, 100, 2):
        assert (bucket.series != EMPTY).mean() > 0.6
        assert bucket.series[0].size > 100
        by_device = (bucket.series != EMPTY).reshape(len(bucket.series), 2, -1).sum(axis=(0, 2))
        assert by_device.min() > 0.9 * by_device.max()


def test_short_lived_series_get_short_tiles_and_few_shapes():
    count, rng = 100_000, np.random.default_rng(0)
    length = np.where(np.arange(count) % 20 == 0, 1000, rng.integers(20, 100, count))
    first = rng.integers(0, 1001 - length)
    (buckets,) = plans(Extents(np.zeros(count, int), np.zeros(count, int), length, first, first + length - 1), 1000, 1)
    assert len(buckets) <= 4
    assert sum(bucket.series.size * bucket.cells for bucket in buckets) < 2 * length.sum()


def test_small_tables_share_one_shape():
    def shape(count, groups):
        every = extents(np.random.default_rng(0), count, groups, 1, 1)
        options = {"process": 0, "processes": 1, "devices": 2, "batch_size": None, "seed": 0, "rounded": True}
        (bucket,) = plan(every, slots=40, columns=5, repeated=False, block=CPU_BLOCK, **options)
        assert np.count_nonzero(bucket.series[: bucket.steps] != EMPTY) == count
        return bucket.series.shape

    assert shape(1, 1) == shape(48, 3) == shape(400, 8) != shape(4_000, 8)


def test_an_accelerators_block_follows_the_smallest_memory_of_any_process():
    def block(own, elsewhere):
        devices = [SimpleNamespace(platform="gpu", memory_stats=lambda n=n: n and {"bytes_limit": n * GB}) for n in own]
        mesh = SimpleNamespace(devices=np.array(devices), local_devices=devices)
        cluster = SimpleNamespace(mesh=mesh, gather=lambda value: [value, elsewhere * GB])
        return block_size(SimpleNamespace(columns=20, rank=28), accelerator_bytes(cluster))

    assert block([60], 60) == pytest.approx(5 * block([12], 60), rel=1e-3)
    assert block([60, 12], 60) == block([60, 60], 12) == block([12], 12)
    assert CPU_BLOCK < block([None], 60) < block([12], 60)
    assert block([10_000], 10_000) == LARGEST_BLOCK
