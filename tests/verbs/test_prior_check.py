import pytest

import trainer
from tests.fits import sales
from tests.reporting.pages import words
from trainer import Columns, InputError, ModelConfig


def test_default_priors_allow_for_ordinary_sales_and_nothing_is_fitted(tmp_path, caplog):
    page = trainer.prior_check(sales(), output_dir=tmp_path, columns=Columns(market=["category"]))
    assert list(tmp_path.iterdir()) == [page]
    assert "The priors allow for data like these" in words(page)
    assert "implausible" not in caplog.text


@pytest.mark.parametrize(
    ("model", "statistic"),
    [
        (ModelConfig(baseline_sd=0.1), "typical sales"),
        (ModelConfig(elasticity_mean=2.0, elasticity_sd=0.1, elasticity_spreads=[0.1, 0.1]), "response to price"),
    ],
)
def test_priors_that_rule_out_the_sales_are_warned_about(model, statistic, tmp_path, caplog):
    page = trainer.prior_check(sales(), output_dir=tmp_path, model=model)
    assert f"implausible ({statistic}" in caplog.text
    assert f"implausible ({statistic}" in words(page)


def test_a_missing_column_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(InputError, match="units_sold"):
        trainer.prior_check(sales().drop(columns="units_sold"), output_dir=tmp_path / "check")
    assert not (tmp_path / "check").exists()
