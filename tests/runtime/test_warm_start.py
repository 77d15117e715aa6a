import pytest

import trainer
from tests.fits import gap, sales, series
from trainer.config import Columns, InferenceConfig
from trainer.errors import InputError
from trainer.simulation import draw
from trainer.simulation.scenarios import Chain

ALL = sales(products=400, periods=60, categories=5)


@pytest.fixture(scope="module")
def last_week(tmp_path_factory):
    return trainer.fit(ALL.query("time_period < 59 and product >= 3"), output_dir=tmp_path_factory.mktemp("old"))


def test_a_warm_refit_gives_the_cold_answer_sooner(last_week, tmp_path):
    """A week is added, three products are new and two are gone."""
    table = ALL.query("product not in (10, 200)")
    cold = trainer.fit(table, output_dir=tmp_path / "cold")
    warm = trainer.fit(table, output_dir=tmp_path / "warm", warm_start=last_week)
    assert warm.converged
    assert warm.summary["epochs"] < cold.summary["epochs"]
    assert warm.summary["warnings"] == cold.summary["warnings"]
    assert gap(series(cold.path), series(warm.path)) < 0.03


def test_the_newest_week_alone_is_told_that_history_is_not_kept(last_week, tmp_path):
    warm = trainer.fit(ALL.query("time_period == 59"), output_dir=tmp_path, warm_start=last_week)
    assert "lacks 59 of the 59 periods" in warm.summary["warnings"][0]
    assert "history is not kept" in warm.summary["warnings"][0]
    assert f"update run={last_week.path}" in warm.summary["warnings"][0]


def test_one_more_week_takes_at_most_half_the_epochs(tmp_path):
    table = draw(Chain(products=400, categories=16))[0].to_pandas()
    earlier = trainer.fit(table[table.time_period < table.time_period.max()], output_dir=tmp_path / "earlier")
    cold = trainer.fit(table, output_dir=tmp_path / "cold")
    warm = trainer.fit(table, output_dir=tmp_path / "warm", warm_start=earlier)
    assert warm.summary["epochs"] <= cold.summary["epochs"] / 2
    assert gap(series(cold.path), series(warm.path)) < 0.03


@pytest.mark.parametrize(("old_rank", "new_rank"), [(12, 4), (4, 12)])
def test_the_rank_the_covariates_and_the_groups_may_change(old_rank, new_rank, tmp_path):
    table = ALL.assign(odd=ALL.time_period % 2 * (ALL["product"] % 3 == 0))
    past = table[(table.time_period < 55) & (table.category != table.category.iloc[0])]
    options = [
        {"inference": InferenceConfig(rank=rank), "columns": Columns(covariates=["odd"] if rank == 4 else [])}
        for rank in (old_rank, new_rank)
    ]
    earlier = trainer.fit(past, output_dir=tmp_path / "earlier", **options[0])
    cold = trainer.fit(table, output_dir=tmp_path / "cold", **options[1])
    warm = trainer.fit(table, output_dir=tmp_path / "warm", warm_start=earlier, **options[1])
    assert warm.converged
    assert gap(series(cold.path), series(warm.path)) < 0.05


def test_a_run_with_other_ids_is_refused(last_week, tmp_path):
    with pytest.raises(InputError, match=r"data\.columns\.hierarchy"):
        trainer.fit(ALL, output_dir=tmp_path, columns=Columns(hierarchy=[]), warm_start=last_week.path)
