"""Each verb's command-line keys, and the call to the public API that they make. The docstrings are the `--help`."""

import os
from dataclasses import dataclass, field, fields
from typing import Any

import trainer
from trainer import config
from trainer.config import setting
from trainer.errors import NOT_CONVERGED_EXIT_CODE, InputError
from trainer.runtime.progress_bar import progress_bar

REQUIRED: Any = "???"
_TABLES = ("path", "calendar", "prices", "history", "against", "experiments", "assignment", "ladders", "truth")
_RESULTS = ("output_dir", "run", "warm_start", "backtest", "validation", "test", "promotions")
_PATH_KEYS = {*_TABLES, *_RESULTS, "cache_dir", "compilation_cache"}


@dataclass
class DataTable(config.ReadOptions):
    """A table and its column names."""

    path: str = setting(REQUIRED, "a CSV, Parquet or Excel file, or a folder of them")
    columns: config.Columns = field(default_factory=config.Columns)

    @property
    def reading(self) -> config.ReadOptions:
        return config.ReadOptions(**{option.name: getattr(self, option.name) for option in fields(config.ReadOptions)})


@dataclass
class OptionalDataTable(DataTable):
    """A table that `fit` simulates when it is not given."""

    path: str | None = setting(None, "a file or a folder of them; simulated when null")  # type: ignore[assignment]


class Command:
    """A verb's settings. The first line of its docstring is its summary."""

    output_dir: Any

    def execute(self) -> int:
        """Call the verb and return the exit code."""
        verb = next(name for name, command in COMMANDS.items() if isinstance(self, command))
        getattr(trainer, verb)(**self.keywords())
        return 0

    def keywords(self, *without: str) -> dict[str, Any]:
        """The keys as the verb's keyword arguments, which have the same names but for those under `data`."""
        given = {name: value for name, value in vars(self).items() if name not in without}
        if data := given.get("data"):
            given |= {"data": data.path, "columns": data.columns, "reading": data.reading}
        return given


@dataclass
class Fitting(Command):
    """The keys of the verbs that fit a model."""

    seed: int = 0
    experiments: str | None = setting(None, "a table of elasticities measured in price tests")
    model: config.ModelConfig = field(default_factory=config.ModelConfig)
    inference: config.InferenceConfig = field(default_factory=config.InferenceConfig)
    checkpoint: config.CheckpointConfig = field(default_factory=config.CheckpointConfig)
    cluster: config.ClusterConfig = field(default_factory=config.ClusterConfig)
    metrics: config.MetricsConfig = field(default_factory=config.MetricsConfig)
    export: config.ExportConfig = field(default_factory=config.ExportConfig)


@dataclass
class Asking(Command):
    """The keys of the verbs that put a table to a run."""

    run: str = setting(REQUIRED, "a fit's output_dir")
    seed: int = 0
    data: DataTable = field(default_factory=DataTable)
    export: config.ExportConfig = field(default_factory=config.ExportConfig)


@dataclass
class FutureTable(DataTable):
    """A table that `horizon` can stand in for."""

    path: str | None = setting(None, "the future rows; or set horizon")  # type: ignore[assignment]


@dataclass
class Forecasting(Asking):
    """The keys of the verbs that forecast."""

    data: FutureTable = field(default_factory=FutureTable)
    horizon: int | None = setting(None, "this many periods after the fit, for every series")
    history: str | None = setting(None, "past rows of series that the run has not seen")
    cluster: config.ClusterConfig = field(default_factory=config.ClusterConfig)


@dataclass
class Fit(Fitting):
    """Fit a model to a sales table and write the posterior tables.

    The same command resumes an interrupted fit. With no data.path it simulates a small catalogue and fits that.

    examples:
      demand-trainer fit data.path=sales.csv output_dir=runs/first report=true
      demand-trainer fit data.path=sales.csv 'data.columns.series=[store,brand]' data.columns.time=week
      demand-trainer fit data.path=sales.csv --multirun model.likelihood=poisson,negative_binomial
    """

    output_dir: str = "runs/fit"
    report: bool | None = setting(None, "also write report.html; true by default when there is no data.path")
    warm_start: str | None = setting(None, "an earlier run to start from")
    data: OptionalDataTable = field(default_factory=OptionalDataTable)

    def execute(self) -> int:
        with progress_bar():  # it starts here, as importing the verb takes seconds
            run = trainer.fit(**self.keywords("report"))
        simulated = self.data.path is None
        if simulated if self.report is None else self.report:
            from trainer.runtime.machines.cluster import connected

            with connected().together():  # once a process has ended, JAX aborts the others after five minutes
                if self._is_first_process():
                    trainer.report(run.path, truth=run.path / "simulated" / "truth.parquet" if simulated else None)
        return 0 if run.converged else NOT_CONVERGED_EXIT_CODE

    def _is_first_process(self) -> bool:
        if not self.cluster.detect:
            return self.cluster.process_id == 0
        import jax

        return jax.process_index() == 0


@dataclass
class Update(Asking):
    """Score a run's forecast of new periods, learn from them, and write a whole new run.

    data.path needs only the new rows. The old run is never changed, and the same command may be given again.

    examples:
      demand-trainer update run=runs/fit data.path=new_week.csv output_dir=runs/2026-01-12
    """

    output_dir: str = setting(REQUIRED, "a folder for the new run")
    cluster: config.ClusterConfig = field(default_factory=config.ClusterConfig)

    def execute(self) -> int:
        run = trainer.update(**self.keywords())
        return 0 if run.converged else NOT_CONVERGED_EXIT_CODE


@dataclass
class Predict(Forecasting):
    """Forecast the next periods, or the rows of a table, from a fitted run.

    examples:
      demand-trainer predict run=runs/fit horizon=8 'quantiles=[0.1,0.5,0.9]'
      demand-trainer predict run=runs/fit data.path=next_weeks.csv 'totals=[category]' explain=true
      demand-trainer predict run=runs/fit data.path=with_display.csv against=without.csv 'totals=[category]'
      demand-trainer predict run=runs/fit data.path=new_stores.csv history=their_first_days.csv
    """

    output_dir: str = "runs/predict"
    quantiles: list[float] | None = setting(None, "[0.05,0.25,0.5,0.75,0.95] by default")
    totals: list[str] | None = setting(None, "columns to sum by, or [] for the grand total; writes totals.parquet")
    explain: bool = setting(False, "write drivers.parquet, which splits each mean into its causes")
    against: str | None = setting(None, "the same rows under another plan; writes difference.parquet")


@dataclass
class Backtest(Fitting):
    """Hold out the last periods, forecast them and score the forecasts.

    With any key of ordering, it also replays the orders of those periods, beside those of a simple policy.

    examples:
      demand-trainer backtest data.path=sales.csv backtest.horizon=12 backtest.folds=3
      demand-trainer backtest data.path=sales.csv backtest.horizon=8 ordering.lead_time=2 ordering.holding_cost=0.2
    """

    output_dir: str = "runs/backtest"
    warm_start: str | None = setting(None, "refused: an earlier run may have seen the held-out periods")
    backtest: config.BacktestConfig = field(default_factory=config.BacktestConfig)
    ordering: config.OrderingConfig = field(default_factory=config.OrderingConfig)
    data: DataTable = field(default_factory=DataTable)

    def execute(self) -> int:
        if self.warm_start is not None:
            raise InputError(
                "backtest takes no warm_start: an earlier run may have seen the held-out periods, which would leak "
                "into the scores. Leave it out, or set warm_start=null."
            )
        ordering = None if self.ordering == config.OrderingConfig() else self.ordering
        summary = trainer.backtest(ordering=ordering, **self.keywords("warm_start", "ordering"))
        return NOT_CONVERGED_EXIT_CODE if summary["status"] == "not_converged" else 0


@dataclass
class Validate(Fitting):
    """Plant known elasticities in your sales, refit, and count how often the intervals hold them.

    It takes the keys of your fit. It cannot see prices that follow demand.

    examples:
      demand-trainer validate data.path=sales.csv validate.repeats=5
    """

    output_dir: str = "runs/validate"
    warm_start: str | None = setting(None, "not used: it tells of the real prices")
    report: bool | None = setting(None, "not used: run report with validation=FOLDER")
    validate: config.ValidateConfig = field(default_factory=config.ValidateConfig)
    data: DataTable = field(default_factory=DataTable)

    def execute(self) -> int:
        summary = trainer.validate(**self.keywords("report"))
        return NOT_CONVERGED_EXIT_CODE if summary["status"] == "not_converged" else 0


@dataclass
class Price(Asking):
    """Recommend prices, from a run and a table of current prices and costs.

    examples:
      demand-trainer price run=runs/fit data.path=costs.csv pricing.max_change=0.1 'pricing.endings=[0.49,0.99]'
    """

    output_dir: str = "runs/price"
    pricing: config.PricingConfig = field(default_factory=config.PricingConfig)
    cluster: config.ClusterConfig = field(default_factory=config.ClusterConfig)


@dataclass
class Order(Forecasting):
    """Recommend order quantities for the next periods, or the rows of a table.

    Columns on_hand and on_order give each series' stock. With horizon, data.path may list just ids and stock.

    examples:
      demand-trainer order run=runs/fit data.path=next_weeks.csv ordering.shortage_cost=4 ordering.pack_size=6
      demand-trainer order run=runs/fit data.path=stock.csv horizon=3 ordering.lead_time=2 ordering.service_level=0.95
      demand-trainer order run=runs/fit data.path=stock.csv horizon=3 ordering.lead_time=2 ordering.holding_cost=0.2
    """

    output_dir: str = "runs/order"
    ordering: config.OrderingConfig = field(default_factory=config.OrderingConfig)


@dataclass
class Promotions(Asking):
    """Say what past promotions added, less what they took from rivals and from later periods.

    data.path is the sales that were fitted. A column of unit costs adds the profit.

    examples:
      demand-trainer promotions run=runs/fit data.path=sales.csv 'promotions.flags=[feature,display]'
    """

    output_dir: str = "runs/promotions"
    promotions: config.PromotionsConfig = field(default_factory=config.PromotionsConfig)


@dataclass
class PlanTest(Command):
    """Split stores or products into the balanced arms of a price test, and say how precise it will be.

    With run, it also ranks categories or products by what a test of each is expected to earn.

    examples:
      demand-trainer plan_test data.path=sales.csv test.unit=store test.change=0.1 test.periods=12
      demand-trainer plan_test data.path=sales.csv run=runs/fit test.unit=zone 'test.change=[-0.1,0.1]' test.periods=8
    """

    output_dir: str = "runs/plan_test"
    run: str | None = setting(None, "a fit's output_dir, to rank what is worth testing")
    seed: int = 0
    test: config.PriceTestConfig = field(default_factory=config.PriceTestConfig)
    data: DataTable = field(default_factory=DataTable)
    export: config.ExportConfig = field(default_factory=config.ExportConfig)


@dataclass
class ReadTest(Command):
    """Measure a price test's elasticity, and its effect on units, revenue and profit.

    examples:
      demand-trainer read_test data.path=sales.csv assignment=assignment.csv test.start=2026-01-05 test.end=2026-03-23
    """

    output_dir: str = "runs/read_test"
    assignment: str = setting(REQUIRED, "a table of the units and each one's change, 0 for controls")
    test: config.PriceTestConfig = field(default_factory=config.PriceTestConfig)
    data: DataTable = field(default_factory=DataTable)
    export: config.ExportConfig = field(default_factory=config.ExportConfig)


@dataclass
class Report(Command):
    """Write a run's results as one HTML page.

    examples:
      demand-trainer report run=runs/fit
      demand-trainer report run=runs/fit truth=runs/simulate/truth.parquet backtest=runs/backtest prices=runs/price
    """

    run: str = setting(REQUIRED, "a fit's output_dir")
    output_dir: str | None = setting(None, "the run's folder by default")
    truth: str | None = setting(None, "the truth.parquet of simulated data")
    backtest: str | None = setting(None, "a backtest's output_dir")
    prices: str | None = setting(None, "the output_dir of price")
    validation: str | None = setting(None, "the output_dir of validate")
    test: str | None = setting(None, "the output_dir of read_test")
    promotions: str | None = setting(None, "the output_dir of promotions")


@dataclass
class PriorCheck(Command):
    """Compare the sales that a model's priors expect with the data, before any fit.

    examples:
      demand-trainer prior_check data.path=sales.csv model=store
    """

    output_dir: str = "runs/prior_check"
    seed: int = 0
    data: DataTable = field(default_factory=DataTable)
    model: config.ModelConfig = field(default_factory=config.ModelConfig)


@dataclass
class Simulate(Command):
    """Write simulated sales and the truth behind them.

    examples:
      demand-trainer simulate scenario=tiers scenario.products=500 seed=1
    """

    output_dir: str = "runs/simulate"
    seed: int = 42
    scenario: Any = REQUIRED


@dataclass
class CheckCluster(Command):
    """Try a cluster's devices, collective, storage and speed.

    Start it as you would start fit, with output_dir on the storage that fits will use.

    examples:
      demand-trainer check_cluster cluster=gpu output_dir=/data/runs/check
    """

    output_dir: str = "runs/check_cluster"
    series: int | None = setting(None, "to simulate for the short fit; follows the devices by default")
    cluster: config.ClusterConfig = field(default_factory=config.ClusterConfig)


COMMANDS: dict[str, type[Command]] = {
    "fit": Fit,
    "update": Update,
    "predict": Predict,
    "backtest": Backtest,
    "validate": Validate,
    "price": Price,
    "order": Order,
    "promotions": Promotions,
    "plan_test": PlanTest,
    "read_test": ReadTest,
    "report": Report,
    "prior_check": PriorCheck,
    "simulate": Simulate,
    "check_cluster": CheckCluster,
}


def expand_home(section: Any) -> None:
    """Expand a leading `~` in every path, which shells do not do after a dotted key."""
    for name, value in vars(section).items():
        if isinstance(value, str) and name in _PATH_KEYS:
            setattr(section, name, os.path.expanduser(value))  # noqa: PTH111  # Path would mangle a URL's //
        elif name in ("data", "cluster", "pricing"):
            expand_home(value)
