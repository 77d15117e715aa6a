"""Measure price recommendations, the cross elasticity, experiments and the purchase model.

python -m scripts.benchmarks.prices [PART ...] [--data FOLDER]
"""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

import trainer
from scripts.measure import TRAINER, check, main, needs_data, series_of, timed
from trainer.simulation import draw
from trainer.simulation.scenarios import Catalogue, Chain, Offers

REPLICATES = 300  # of the cross elasticity's simulation


def markup(work: Path, _: Path | None) -> None:
    """Volumes so large that the posterior is all but certain."""
    rng, elasticity = np.random.default_rng(0), np.linspace(-5, -1.2, 20)
    product, period = np.indices((len(elasticity), 100)).reshape(2, -1)
    price = rng.uniform(5, 15, len(product))
    units = rng.poisson(1e5 * (price / 10) ** elasticity[product])
    sales = pd.DataFrame({"product": product, "time_period": period, "price": price, "units_sold": units})
    run = trainer.fit(sales, output_dir=work / "run")
    rows = pd.DataFrame({"product": range(len(elasticity)), "price": 10.0, "cost": 4.0})
    free = trainer.PricingConfig(max_change=None, max_extrapolation=None)
    advice = pd.read_parquet(trainer.price(run, rows, output_dir=work, pricing=free))
    estimate = series_of(run.path).elasticity
    gap = (advice.recommended_price / (4 * estimate / (1 + estimate)) - 1).abs().max()
    check("largest relative gap to cost x e / (1 + e)", gap, high=0.001)


def catalogue(work: Path, _: Path | None) -> None:
    sales, truth = draw(Catalogue())
    run = trainer.fit(sales, output_dir=work / "run")
    rows = _price_list(sales.to_pandas())
    advice = pd.read_parquet(trainer.price(run, rows, output_dir=work))
    price, cost = rows.price.to_numpy(), rows.cost.to_numpy()
    elasticity = truth.to_pandas().set_index("product").elasticity[rows["product"]].to_numpy()
    best = np.where(elasticity < -1, cost * elasticity / (1 + elasticity), np.inf).clip(0.8 * price, 1.2 * price)
    ours = advice.recommended_price.to_numpy()
    gain, best_gain = ((new - cost) / (price - cost) * (new / price) ** elasticity - 1 for new in (ours, best))
    check("mean gain in profit, %", 100 * gain.mean())
    check("share of the gain under the true elasticities", gain.mean() / best_gain.mean(), low=0.96)
    check("rows that break a limit", (np.abs(ours / price - 1) > 0.2 + 1e-12).sum(), high=0)
    check("mean p_gain of changed prices", advice.p_gain[ours != price].mean())
    check("share of changed prices that truly gain", (gain > 0)[ours != price].mean())


def speed(work: Path, _: Path | None) -> None:
    sales = draw(Catalogue(products=100_000, periods=26, min_units=0))[0]
    run = trainer.fit(sales, output_dir=work / "run")
    _price_list(sales.to_pandas()).to_csv(work / "costs.csv", index=False)
    keys = [f"run={run.path}", f"data.path={work / 'costs.csv'}", f"output_dir={work}", "pricing.endings=[0.49,0.99]"]
    check("seconds to price 100,000 series", timed(*TRAINER, "price", *keys).seconds, high=60)


def cross(work: Path, _: Path | None) -> None:
    scenario, rows = Chain(products=120, categories=12, periods=40, cross_elasticity=0.5), []
    for seed in range(REPLICATES):
        columns = trainer.Columns(market=["market"])
        run = trainer.fit(draw(scenario, seed)[0], output_dir=work / str(seed), columns=columns)
        rows.append(_hyperparameters(run.path).loc["cross_elasticity"])
    found, true = pd.DataFrame(rows), scenario.cross_elasticity
    check(f"mean of {len(found)} estimates of {true}", found["mean"].mean())
    check("their sd over the mean posterior sd", found["mean"].std() / found.sd.mean())
    check("coverage", ((found.lower <= true) & (true <= found.upper)).mean(), 0.92, 0.98)


def experiment(work: Path, _: Path | None) -> None:
    sales, truth = (table.to_pandas() for table in draw(Chain(products=500, categories=20)))
    constant = sales["product"] == 0
    at_one = (sales.units_sold / sales.price ** truth.elasticity[0]).round().astype(int)
    sales = sales.assign(units_sold=at_one.where(constant, sales.units_sold), price=sales.price.mask(constant, 1.0))
    before = series_of(trainer.fit(sales, output_dir=work / "before").path).iloc[0]
    measured, error = before.elasticity - 0.5, 0.05
    tests = pd.DataFrame({"product": [0], "elasticity": measured, "standard_error": error})
    after = series_of(trainer.fit(sales, output_dir=work / "after", experiments=tests).path).iloc[0]
    weight = 1 / (1 + (error / before.elasticity_sd) ** 2)
    check("pull over the conjugate pull", (before.elasticity - after.elasticity) / (0.5 * weight), 0.98, 1.02)
    check("sd over the conjugate sd", after.elasticity_sd / (error * np.sqrt(weight)), 0.98, 1.02)


def purchase(work: Path, _: Path | None) -> None:
    scenario, rows = Offers(offers=40_000, price_variation=0.3), []
    for seed in range(42, 62):
        sales, truth = draw(scenario, seed)
        rows.append(
            _score_offers(trainer.fit(sales, output_dir=work / str(seed), model="purchase").path, truth.to_pandas())
        )
    scores = pd.DataFrame(rows)
    check("price sensitivity, default seed", scores.sensitivity[0], 0.9, 1.1)
    check("median relative error of elasticities, default seed", scores.error[0], high=0.1)
    for name, mean in scores.mean().items():
        check(f"{name}, mean of {len(scores)} seeds", mean)


@needs_data
def margarine(work: Path, data: Path) -> None:
    run = trainer.fit(data / "margarine.csv", output_dir=work / "run", model="purchase")
    series = series_of(run.path)
    check("converged", run.converged, low=1)
    check("lowest elasticity", series.elasticity.min())
    check("highest elasticity", series.elasticity.max())
    check("upper bound of the price coefficient, unrestricted", _hyperparameters(run.path).upper["price"], high=0)


def millions(work: Path, _: Path | None) -> None:
    scenario = Offers(products=2_000, customers=200_000, offers=5_000_000, price_variation=0.3)
    trainer.simulate(scenario, output_dir=work)
    usage = timed(
        *TRAINER, "fit", "model=purchase", f"data.path={work / 'sales.parquet'}", f"output_dir={work / 'run'}"
    )
    scores = _score_offers(work / "run", pd.read_parquet(work / "truth.parquet"))
    check("seconds for 5 million offers", usage.seconds, high=300)
    check("peak memory, GB", usage.peak_gb, high=6)
    check("of those seconds, export", trainer.open_run(work / "run").summary["seconds"]["export"])
    for name, score in scores.items():
        check(name, score)


def _price_list(sales: pd.DataFrame) -> pd.DataFrame:
    last = sales.loc[sales.groupby("product").time_period.idxmax(), ["product", "price"]].reset_index(drop=True)
    return last.assign(cost=last.price * np.random.default_rng(0).uniform(0.15, 0.6, len(last)))


def _hyperparameters(run: Path) -> pd.DataFrame:
    return pd.read_parquet(run / "tables" / "hyperparameters.parquet").set_index("name")


def _score_offers(run: Path, truth: pd.DataFrame) -> dict[str, float]:
    series, hyper = series_of(run), _hyperparameters(run)["mean"]
    return {
        "sensitivity": hyper["price_sensitivity"],
        "customer_sd": hyper["customer_sd"],
        "error": (series.elasticity / truth.elasticity - 1).abs().median(),
        "elasticity_coverage": truth.elasticity.between(series.elasticity_lower, series.elasticity_upper).mean(),
        "value_coverage": truth.value.between(series.value_lower, series.value_upper).mean(),
    }


if __name__ == "__main__":
    logging.getLogger("trainer").setLevel(logging.ERROR)
    main(__doc__, markup, catalogue, speed, cross, experiment, purchase, margarine, millions)
