import logging

import pytest

import trainer
from tests.fits import sales
from trainer.config import ClusterConfig, InferenceConfig, MetricsConfig
from trainer.runtime.machines import memory
from trainer.runtime.machines.memory import Budget

BATCHES = InferenceConfig(batch_size=16)


def test_streaming_shuffled_rows_from_disk_changes_nothing(tmp_path, monkeypatch, caplog):
    resident = trainer.fit(sales(), output_dir=tmp_path / "resident", inference=BATCHES)
    monkeypatch.setattr(memory, "share_out", lambda *_: Budget(reading=10_000, blocks=8_000))
    cluster = ClusterConfig(cache_dir=str(tmp_path / "cache"))
    with caplog.at_level(logging.INFO, "trainer"):
        shuffled = sales().sample(frac=1, random_state=0)
        streamed = trainer.fit(shuffled, output_dir=tmp_path / "streamed", inference=BATCHES, cluster=cluster)
    assert "stream from disk" in caplog.text
    assert streamed.table("series").equals(resident.table("series"))
    assert not list((tmp_path / "cache").iterdir())


def test_tensorboard_and_the_profiler_write_into_the_run(tmp_path):
    trainer.fit(sales(), output_dir=tmp_path, inference=BATCHES, metrics=MetricsConfig(tensorboard=True, profile=True))
    (events,) = (tmp_path / "tensorboard").iterdir()
    assert all(tag in events.read_bytes() for tag in (b"elbo", b"convergence", b"rows_per_second", b"memory_gb"))
    assert list((tmp_path / "profile").rglob("*.xplane.pb"))


def test_effects_that_cannot_fit_are_refused_with_a_cure(tmp_path):
    table = sales(products=3_000, periods=2, categories=3_000).assign(time_period=lambda rows: rows.index % 701)
    with pytest.raises(trainer.InputError, match=r"3,000 groups over 701 periods.*period_effects=false"):
        trainer.fit(table, output_dir=tmp_path, cluster=ClusterConfig(memory_gb=1.5))
