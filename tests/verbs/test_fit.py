import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import trainer
from tests.fits import NO_DYNAMICS, fitted, gap, sales, series
from trainer.config import Columns, ExportConfig, InferenceConfig, ModelConfig
from trainer.errors import InputError

ELASTICITY = ["elasticity", "elasticity_sd", "elasticity_lower", "elasticity_upper"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return trainer.fit(sales(), output_dir=tmp_path_factory.mktemp("run"))


def test_the_tables_have_the_promised_columns_and_rows(run):
    more = ["p_elastic", "prior_share", "n_obs", "price_min", "price_max", "flag"]
    promised = {
        "series": (["product", "category", *ELASTICITY, *more], 48),
        "groups": (["level", "group", *ELASTICITY, "n_series"], 4),
        "coefficients": (["product", "term", "mean", "sd"], 96),
        "period_effects": (["group", "time_period", "mean", "sd"], 120),
    }
    for name, (columns, rows) in promised.items():
        table = pd.read_parquet(run.path / "tables" / f"{name}.parquet")
        assert (list(table.columns), len(table)) == (columns, rows)
    groups = run.table("groups").to_pandas()
    assert groups[["level", "group", "n_series"]].to_numpy().tolist() == [
        ["global", "global", 48],
        *(["category", str(group), 16] for group in range(3)),
    ]
    estimates = series(run.path)
    np.testing.assert_allclose(estimates.price_max, sales().groupby("product").price.max(), rtol=1e-6)
    np.testing.assert_allclose(estimates.elasticity_upper - estimates.elasticity, 1.96 * estimates.elasticity_sd, 1e-3)
    assert ((estimates.p_elastic > 0.975) == (estimates.elasticity_upper < -1)).all()


def test_the_summary_accounts_for_the_fit(run):
    expected = {
        "format_version": 3,
        "status": "converged",
        "resumed_from_step": 0,
        "rows_read": 1920,
        "rows_used": 1920,
    }
    expected |= {"dropped": {}, "warnings": [], "devices": 4, "processes": 1}
    assert {key: run.summary[key] for key in expected} == expected
    assert set(run.summary["seconds"]) == {"read", "prepare", "train", "export", "total"}


def test_hyperparameters_recover_the_simulation(run):
    found = run.table("hyperparameters").to_pandas().set_index("name")
    for name, true in {"spread[series, elasticity]": 0.3, "spread[period]": 0.2, "concentration": 30}.items():
        assert abs(found.loc[name, "mean"] - true) < 3 * found.loc[name, "sd"] < true


@pytest.mark.parametrize("convert", [pa.Table.from_pandas, pl.from_pandas])
def test_any_kind_of_table_gives_the_same_fit(run, tmp_path, convert):
    assert trainer.fit(convert(sales()), output_dir=tmp_path).table("series").equals(run.table("series"))


def test_csv_tables_keep_ids_as_text(run, tmp_path):
    table = sales().assign(product=lambda table: table["product"].map("{:03d}".format), category="=1+1")
    exported = trainer.fit(table, output_dir=tmp_path, export=ExportConfig("csv"))
    assert (tmp_path / "tables" / "series.csv").read_text().splitlines()[8].startswith('"007","\'=1+1",')
    assert exported.table("series")["product"][7].as_py() == "007"


def test_csv_tables_read_back_whatever_the_ids_are_called(tmp_path):
    table = sales().assign(
        group=lambda table: table.category, product=lambda table: "-" + table["product"].astype(str) + "A"
    )
    run = trainer.fit(table, output_dir=tmp_path, columns=Columns(hierarchy=["group"]), export=ExportConfig("csv"))
    assert run.table("groups")["group"].to_pylist() == ["global", "0", "1", "2"]
    assert set(run.table("series")["product"].to_pylist()) == set(table["product"])


def test_a_model_may_pool_nothing(tmp_path):
    run = trainer.fit(
        sales(), output_dir=tmp_path, columns=Columns(price=None), model=ModelConfig("store", baseline_sd=3)
    )
    assert run.converged
    assert run.table("series")["elasticity"].null_count == 48


def test_four_levels_and_two_id_columns(tmp_path):
    table = sales(categories=8).assign(
        store=lambda table: table["product"] // 16,
        item=lambda table: table["product"] % 16,
        aisle=lambda table: table.category % 4,
        department=lambda table: table.category % 2,
    )
    columns = Columns(series=["store", "item"], hierarchy=["department", "aisle", "category", "item"])
    run = trainer.fit(table, output_dir=tmp_path, columns=columns)
    groups, estimates = run.table("groups").to_pandas(), run.table("series").to_pandas()
    assert run.converged
    assert groups.groupby("level", sort=False).size().tolist() == [1, 2, 4, 8, 16]
    assert (groups.groupby("level").n_series.sum() == 48).all()
    joined = estimates.merge(table.groupby(["store", "item"], as_index=False).true.first())
    assert joined.true.between(joined.elasticity_lower, joined.elasticity_upper).mean() > 0.85


@pytest.mark.parametrize(("level", "distinct"), [("category", 3), ("global", 1)])
def test_an_elasticity_can_be_shared(tmp_path, level, distinct):
    estimates = fitted(sales(), tmp_path, model=ModelConfig(elasticity_level=level))
    assert estimates.elasticity.round(5).nunique() == distinct
    assert estimates.elasticity.mean() == pytest.approx(sales().true.mean(), abs=0.1)


def test_fixed_spreads_are_not_learned(run, tmp_path):
    model = ModelConfig(
        likelihood="poisson", elasticity_spreads=[1, 2], baseline_sd=3, period_effect_sd=3, **NO_DYNAMICS
    )
    published = trainer.fit(sales(), output_dir=tmp_path, model=model)
    assert published.converged
    assert published.table("hyperparameters")["name"].to_pylist() == ["mean[elasticity]"]
    assert series(tmp_path).elasticity.std() > series(run.path).elasticity.std()


def test_no_hierarchy_and_no_period_effects(tmp_path):
    run = trainer.fit(sales().drop(columns="category"), output_dir=tmp_path, model=ModelConfig(period_effects=False))
    assert (run.table("groups").num_rows, run.table("period_effects").num_rows) == (1, 0)
    products = sales().groupby("product")
    alone = products.apply(lambda rows: np.polyfit(np.log(rows.price), np.log(rows.units_sold + 0.5), 1)[0])
    true = products.true.first()
    assert (series(tmp_path).elasticity - true).abs().mean() < (alone - true).abs().mean()


def test_elasticities_can_be_restricted_to_negative_values(tmp_path):
    table = sales().assign(price=lambda table: table.price.sample(frac=1, random_state=0).to_numpy() ** 0.1)
    assert fitted(table, tmp_path / "free").elasticity_upper.max() > 0
    assert fitted(table, tmp_path / "negative", model=ModelConfig(negative_elasticity=True)).elasticity_upper.max() < 0


def test_with_no_data_a_small_catalogue_is_simulated(tmp_path):
    estimates = series(trainer.fit(output_dir=tmp_path).path)
    truth = pd.read_parquet(tmp_path / "simulated" / "truth.parquet").set_index("product").elasticity
    assert truth.between(estimates.elasticity_lower, estimates.elasticity_upper).mean() == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "elastic"}, "Unknown model"),
        ({"inference": "mcmc"}, "svi or nuts"),
        ({"inference": InferenceConfig(batch_size=0)}, "batch_size must be positive"),
        ({"model": ModelConfig(elasticity_spreads=[1])}, "Give 2"),
        ({"model": ModelConfig(weekday=True)}, "needs dates"),
        ({"columns": Columns(series=["flag"])}, "name of a column of the results"),
    ],
)
def test_bad_settings_are_refused(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        trainer.fit(sales().assign(flag=lambda table: table["product"]), output_dir=tmp_path, **settings)


def test_scales_and_row_order_do_not_matter(tmp_path):
    table = sales().assign(footfall=np.random.default_rng(0).normal(size=1920))
    scaled = table.assign(price=100 * table.price, footfall=1e6 + 1e3 * table.footfall).sample(frac=1, random_state=0)
    columns = Columns(covariates=["footfall"])
    runs = [
        trainer.fit(data, output_dir=tmp_path / name, columns=columns) for name, data in (("a", table), ("b", scaled))
    ]
    assert gap(*(series(run.path) for run in runs)) < 0.002
    plain, large = (run.table("coefficients").to_pandas().query("term == 'footfall'")["mean"] for run in runs)
    np.testing.assert_allclose(1e3 * large, plain, atol=1e-4)


@pytest.mark.parametrize("verb", ["fit", "backtest", "validate", "prior_check"])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"model": lambda: None}, "model takes a name such as 'elasticity', or trainer.ModelConfig.*not a function"),
        ({"model": ModelConfig}, "model takes .* not a class"),
        ({"model": {"name": "store"}}, "model takes .* not dict"),
        ({"model": InferenceConfig()}, "model takes .* not InferenceConfig"),
        ({"columns": ["product"]}, r"columns takes trainer.Columns\(...\), not list"),
    ],
)
def test_a_setting_of_the_wrong_type_is_explained(tmp_path, verb, given, message):
    with pytest.raises(InputError, match=message):
        getattr(trainer, verb)(sales(), output_dir=tmp_path / "out", **given)
    assert not (tmp_path / "out").exists()
