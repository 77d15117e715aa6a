import json
from dataclasses import replace

import pandas as pd
import pyarrow as pa
import pytest

import trainer
from tests.fits import PLAIN, sales
from tests.price_tests.chains import COLUMNS, START, chain, changed
from trainer import InputError, PriceTestConfig
from trainer.cli import main

SALES = chain()


@pytest.fixture
def plan(tmp_path):
    def plan(table=SALES, seed=0, **keys):
        test = PriceTestConfig(**{"unit": "store", "change": 0.1, "periods": 8} | keys)
        summary = trainer.plan_test(table, output_dir=tmp_path, columns=COLUMNS, test=test, seed=seed)
        return summary, pd.read_csv(tmp_path / "assignment.csv")

    return plan


def test_the_commands_go_from_a_plan_to_its_readout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = SALES.assign(store="=" + SALES.store.astype(str))
    table[table.time_period < START].to_csv("before.csv", index=False)
    assert (
        main(["plan_test", "data.path=before.csv", "test.unit=store", "test.change=[-0.1,0.1]", "test.periods=8"]) == 0
    )
    arms = pd.read_csv("runs/plan_test/assignment.csv")
    assert list(arms) == ["store", "change"] and arms.change.value_counts().to_dict() == {-0.1: 8, 0: 8, 0.1: 8}
    assert arms.store.str.startswith("'=").all()
    changed(table, arms.assign(store=arms.store.str[1:]), -2).to_csv("after.csv", index=False)
    assert main(["read_test", "data.path=after.csv", "assignment=runs/plan_test/assignment.csv", "test.start=24"]) == 0
    planned, found = (
        json.loads((tmp_path / "runs" / verb / "summary.json").read_text()) for verb in ("plan_test", "read_test")
    )
    assert found["elasticity"] == pytest.approx(-2, abs=3 * planned["standard_error"])
    assert found["standard_error"] == pytest.approx(planned["standard_error"], rel=0.5)
    assert [arm["price_change"] for arm in found["arms"]] == pytest.approx([-0.1, 0.1], abs=1e-5)


def test_precision_follows_the_change_and_the_share_and_the_draw_follows_the_seed(plan):
    (usual, arms), (double, _), (few, fewer) = plan(), plan(change=0.21), plan(share=0.125)
    assert double["standard_error"] == pytest.approx(usual["standard_error"] / 2)
    assert (fewer.change > 0).sum() == 3
    assert few["standard_error"] == pytest.approx(usual["standard_error"] * (0.25 / (0.125 * 0.875)) ** 0.5, rel=0.1)
    assert plan()[1].equals(arms) and not plan(seed=1)[1].equals(arms)


def test_a_start_keeps_later_sales_out_of_the_plan(plan):
    assert plan(start=str(START))[0] == plan(SALES[SALES.time_period < START])[0]


def test_products_are_split_within_each_category(plan):
    table = sales().assign(store=0)
    summary, arms = plan(table, unit="product", change=0.02)
    treated = (arms.change > 0).groupby(arms["product"] % 3).sum()
    assert treated.tolist() == [8, 8, 8] and summary["scope"] == "series"
    assert "Prices already move so much" in summary["warnings"][0]


def test_it_warns_of_closed_stores_and_of_a_short_history(plan):
    summary, arms = plan(SALES.query("store != 3 or time_period < 5"), periods=20)
    assert len(arms) == 24 and "store '3'" in summary["warnings"][0] and "that of 16" in summary["warnings"][1]


def test_a_run_ranks_tests_by_what_they_could_change(tmp_path, monkeypatch):
    table = sales().assign(store=lambda rows: rows["product"] // 6, product=lambda rows: rows["product"] % 6)
    run = trainer.fit(table, model=PLAIN, columns=replace(COLUMNS, market=["store", "category"]))
    keys = {"unit": "store", "change": 0.2, "periods": 8}
    one_delisted = table.query("product < 5 or time_period < 25")
    products = run.plan_test(one_delisted, by="product", worth=True, **keys).set_index("product").sort_index()
    fitted = run.elasticities().query("product < 5").groupby("product").elasticity
    assert products.elasticity.between(fitted.min(), fitted.max()).all()

    # At a margin of 40% the present prices are best for an elasticity of -2.5, which only category 0 is sure of.
    markets, stored = run.table("markets").to_pandas(), type(run).table
    markets["elasticity"] = markets.category.map({0: -2.5, 1: -2.5, 2: -0.3})
    markets["elasticity_sd"] = markets.category.map({0: 0.1, 1: 1.0, 2: 0.2})
    monkeypatch.setattr(
        type(run), "table", lambda self, name: pa.table(markets) if name == "markets" else stored(self, name)
    )
    summary = trainer.plan_test(table, run=run, output_dir=tmp_path, test=PriceTestConfig(margin=0.4, **keys))
    assert "every margin to be 40%" in summary["warnings"][-1]
    ranking = run.plan_test(table.assign(cost=0.6 * table.price), worth=True, **keys)
    pd.testing.assert_frame_equal(ranking, pd.read_parquet(tmp_path / "worth.parquet"), rtol=1e-3, atol=1e-3)
    assert ranking.category[0] == 1 and ranking.worth[0] > 0 >= ranking.worth[1]
    assert ranking.set_index("category").best_change[2] == 0.2
    assert run.plan_test(table, **keys).equals(pd.read_csv(tmp_path / "assignment.csv"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"periods": None}, "needs test.unit, test.change and test.periods"),
        ({"periods": 0}, "test.periods must be a whole number"),
        ({"change": 10}, "test.change is 10, and must be between"),
        ({"change": [0, 0.1]}, "none of 0"),
        ({"unit": "shop"}, "no column 'shop'.*Set test.unit"),
        ({"unit": "category"}, "2 values of 'category'"),
        ({"share": 0.01}, "Change test.share"),
        ({"start": "2"}, "2 earlier periods"),
        ({"by": "product"}, "Set run too"),
    ],
)
def test_bad_input_names_its_cause(plan, keys, message):
    with pytest.raises(InputError, match=message):
        plan(**keys)


def test_another_verbs_summary_is_not_replaced(plan, tmp_path):
    (tmp_path / "summary.json").write_text("{}")
    with pytest.raises(InputError, match="would be replaced"):
        plan()
