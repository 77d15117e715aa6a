import pytest

import trainer
from tests.fits import gap, sales, series
from trainer.config import Columns
from trainer.errors import InputError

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
    assert gap(series(cold.path), series(warm.path)) < 0.03


def test_a_run_with_other_ids_is_refused(last_week, tmp_path):
    with pytest.raises(InputError, match=r"data\.columns\.hierarchy"):
        trainer.fit(ALL, output_dir=tmp_path, columns=Columns(hierarchy=[]), warm_start=last_week.path)
