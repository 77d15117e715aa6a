"""What each kind of run's page says."""

import json
import shutil

import pandas as pd
import pytest

import trainer
from tests.price_tests import chains
from tests.reporting.pages import AWKWARD_NAMES, charts, listed, words
from trainer import InputError
from trainer.reporting.backtests import read_backtest
from trainer.reporting.findings import Findings
from trainer.reporting.readouts import read_readout
from trainer.reporting.results import read_prices
from trainer.reporting.sections.backtest import backtest_section
from trainer.reporting.sections.price_test import price_test_section
from trainer.reporting.sections.prices import prices_section

EVERY_PAGE = {"Observed against fitted", "Do the intervals hold the sales?", "The model"}


def test_the_summary_has_the_runs_own_figures(catalogue):
    text, overall = words(catalogue.page), catalogue.run.table("groups")["elasticity"][0].as_py()
    assert catalogue.page == catalogue.run.path / "report.html"
    assert f"lowers a typical series' sales by about {-overall:.1f}%" in text
    assert "1,918 of 1,920 rows were used" in text
    assert "1 of 48 series is flagged" in text
    assert "constant price They never changed price" in text
    assert "did not converge" not in text
    assert all(warning in text for warning in catalogue.run.summary["warnings"])


def test_the_table_has_every_series_under_its_own_name(catalogue):
    rows, totals = listed(catalogue.page, "series"), catalogue.sales.dropna().groupby("product").units_sold.sum()
    assert {row["product"]: row["Total units"] for row in rows} == totals.to_dict()
    assert rows[0]["product"] == totals.idxmax()
    assert {row["product"] for row in listed(catalogue.page, "prices")} == set(totals.index)


def test_names_stay_text_in_charts(catalogue):
    assert set(AWKWARD_NAMES[:3]) <= set(charts(catalogue.page)["Elasticity by category"])
    assert AWKWARD_NAMES[0] not in catalogue.page.read_text(encoding="utf-8")


def test_truth_backtest_and_prices_are_scored(catalogue):
    text, estimates = words(catalogue.page), catalogue.run.table("series").to_pandas()
    both = estimates.assign(product=estimates["product"].str.lstrip("'")).merge(catalogue.truth, on="product")
    covered = both.elasticity_y.between(both.elasticity_lower, both.elasticity_upper).mean()
    assert len(both) == 48
    assert f"hold {covered:.1%} of the true elasticities" in text
    assert f"miss by {catalogue.scores['wape']:.1%} of sales" in text
    prices = pd.read_csv(catalogue.folder / "prices" / "prices.csv")
    assert f"Of 48 prices, {(prices.recommended_price > prices.price).sum()} should rise" in text


def test_the_summary_opens_with_the_gain_and_the_backtests_bias(catalogue):
    opening = words(catalogue.page).partition("How far to trust it")[0]
    gain = json.loads((catalogue.folder / "prices" / "summary.json").read_text())["relative_gain"]
    assert f"The recommended prices are expected to raise profit by {gain:.1%}" in opening
    assert f"Forecast bias {catalogue.scores['bias']:+.1%}" in opening.replace("\u2212", "-")


def test_a_biased_backtest_and_prices_that_were_not_set_call_for_caution(catalogue):
    findings = Findings(catalogue.run)
    backtest = read_backtest(catalogue.folder / "backtest", findings.fitted.schema.columns)
    backtest.summary["bias"] = 0.08
    assert [(each.sound, each.title) for each in backtest_section(backtest, findings).verdicts][1:] == [
        (False, "Forecasts run high")
    ]
    prices = read_prices(catalogue.folder / "prices", findings.fitted.schema.columns).drop_columns("binding")
    prices = prices.append_column("binding", [["infeasible"] * 2 + ["unknown_series"] + [""] * 45])
    section = prices_section(prices, None, findings)
    assert [(each.sound, each.title) for each in section.verdicts] == [(False, "3 of 48 prices could not be set")]
    assert section.blocks[1].content["total"] == 3


def test_a_price_tests_section_has_its_effects_and_says_if_the_arms_differed(catalogue, tmp_path):
    arms, as_csv = chains.halves(), trainer.ExportConfig(format="csv")
    options = {"columns": chains.COLUMNS, "test": trainer.PriceTestConfig(start=str(chains.START)), "export": as_csv}
    summary = trainer.read_test(
        chains.changed(chains.chain(), arms, -2), assignment=arms, output_dir=tmp_path, **options
    )
    page = trainer.report(catalogue.run, output_dir=tmp_path, test=tmp_path)
    text, arm = words(page).replace("\u2212", "-"), summary["arms"][0]
    assert f"Elasticity in the test {summary['elasticity']:.2f}" in text
    assert f"+10.0% +10.0% 12 {arm['units_change']:+.1%} ({arm['units_change_lower']:+.1%} to" in text
    assert "Good The price test's groups were alike" in text
    assert {"Controls", "Prices +10.0%"} <= set(charts(page)["Sales before and in the test"])
    readout = read_readout(tmp_path)
    readout.summary["moved_together"] = False
    assert not price_test_section(readout, Findings(catalogue.run)).verdicts[0].sound


def test_an_unconverged_run_without_prices_says_both(stores):
    page = trainer.report(stores.run, truth=stores.truth)
    text, drawn = words(page), charts(page)
    assert text.index("This fit did not converge") < text.index("The fit has no prices")
    assert "Elasticity" not in text
    assert "promotion effect 8" in text
    assert drawn.keys() >= EVERY_PAGE
    assert {"promotion", "weekday: Mon"} <= set(drawn["Each effect, across the series"])
    assert {"50% band", "90% band", "With promotion"} <= set(drawn["Forecasts"])


def test_one_sampled_series_without_its_metrics(daily, tmp_path):
    run = shutil.copytree(daily.path, tmp_path / "run", ignore=shutil.ignore_patterns("metrics.jsonl", "checkpoints"))
    sampled = daily.summary | {"inference": "nuts", "r_hat": 1.012, "ess": 310.0, "divergences": 2}
    (run / "summary.json").write_text(json.dumps(sampled))
    page = trainer.report(run, output_dir=tmp_path / "new" / "folder")
    assert page == tmp_path / "new" / "folder" / "report.html"
    assert f"Overall elasticity {daily.table('series')['elasticity'][0].as_py():.2f}" in words(page).replace(
        "\u2212", "-"
    )
    assert "R-hat (near 1 is good) 1.012" in words(page)
    parts = {"Underlying level", "Effect of price", "Effect of weekday", "Effect of the time of year"}
    assert parts <= set(charts(page)["The parts of a series' sales"])


def test_offers_show_the_marked_products(offers):
    page = trainer.report(offers.run, truth=offers.truth)
    positions = offers.run.table("series")["price_position"].to_pylist()
    assert f"{positions.count('priced_low')} and {positions.count('priced_high')} of 20 products" in words(page)
    assert charts(page).keys() >= EVERY_PAGE | {"Elasticity against price", "Conversion and value against price"}


def test_parts_written_by_several_processes_are_put_in_order(offers, tmp_path):
    run, table = shutil.copytree(offers.run.path, tmp_path / "run"), offers.run.table("series")
    parts = run / "tables" / "series.parquet"
    parts.unlink()
    parts.mkdir()
    for part in range(2):
        table.to_pandas()[part::2].to_parquet(parts / f"part-{part}.parquet", index=False)
    assert Findings(trainer.open_run(run)).column("elasticity").tolist() == table["elasticity"].to_pylist()


def test_bad_input_is_refused_and_the_old_page_stays(catalogue, tmp_path):
    before, run = catalogue.page.read_bytes(), catalogue.run
    (tmp_path / "damaged.parquet").write_text("not a table")
    cases = [
        ({"truth": tmp_path / "absent.parquet"}, "no such file"),
        ({"truth": catalogue.truth.assign(product=range(48))}, "none of the run's series"),
        ({"truth": catalogue.truth[["product"]]}, "elasticity"),
        ({"backtest": run.path}, "output_dir of `backtest`"),
        ({"prices": catalogue.folder / "backtest" / "backtest.csv"}, "no column 'price'"),
        ({"test": run.path}, "output_dir of `read_test`"),
        ({"prices": tmp_path / "damaged.parquet"}, "damaged"),
        ({"output_dir": tmp_path / "damaged.parquet"}, "is a file"),
    ]
    for options, message in cases:
        with pytest.raises(InputError, match=message):
            trainer.report(run, **options)
    assert catalogue.page.read_bytes() == before
