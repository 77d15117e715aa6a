"""Each verb's command-line keys, and the call to the public API that they make. The docstrings are the `--help`."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any

import trainer
from trainer import config
from trainer.errors import NOT_CONVERGED_EXIT_CODE, InputError

REQUIRED: Any = "???"
_PATH_KEYS = {"path", "output_dir", "run", "history", "truth", "backtest", "prices", "warm_start", "experiments"}
_PATH_KEYS |= {"cache_dir", "compilation_cache"}


@dataclass
class DataTable(config.ReadOptions):
    """A table and its column names."""

    path: str = REQUIRED  # a CSV, Parquet or Excel file, or a folder of them
    columns: config.Columns = field(default_factory=config.Columns)

    @property
    def reading(self) -> config.ReadOptions:
        return config.ReadOptions(**{option.name: getattr(self, option.name) for option in fields(config.ReadOptions)})


@dataclass
class OptionalDataTable(DataTable):
    """A table that `fit` simulates when it is not given."""

    path: str | None = None  # type: ignore[assignment]  # a file or a folder of them; simulated when null


class Command(ABC):
    """A verb's settings. The first line of its docstring is its summary."""

    output_dir: Any

    @abstractmethod
    def execute(self) -> int:
        """Call the verb and return the exit code."""


@dataclass
class Fit(Command):
    """Fit a model to a sales table and write the posterior tables.

    The same command resumes an interrupted fit. With no data.path it simulates a small catalogue and fits that.

    examples:
      demand-trainer fit data.path=sales.csv output_dir=runs/first report=true
      demand-trainer fit data.path=sales.csv 'data.columns.series=[store,brand]' data.columns.time=week
      demand-trainer fit data.path=sales.csv --multirun model.likelihood=poisson,negative_binomial
    """

    output_dir: str = "runs/fit"
    seed: int = 0
    report: bool | None = None  # also write report.html; true by default when there is no data.path
    warm_start: str | None = None  # an earlier run to start from
    experiments: str | None = None  # a table of elasticities measured in price tests
    data: OptionalDataTable = field(default_factory=OptionalDataTable)
    model: config.ModelConfig = field(default_factory=config.ModelConfig)
    inference: config.InferenceConfig = field(default_factory=config.InferenceConfig)
    checkpoint: config.CheckpointConfig = field(default_factory=config.CheckpointConfig)
    cluster: config.ClusterConfig = field(default_factory=config.ClusterConfig)
    metrics: config.MetricsConfig = field(default_factory=config.MetricsConfig)
    export: config.ExportConfig = field(default_factory=config.ExportConfig)

    def execute(self) -> int:
        run = trainer.fit(
            self.data.path,
            output_dir=self.output_dir,
            columns=self.data.columns,
            reading=self.data.reading,
            model=self.model,
            inference=self.inference,
            checkpoint=self.checkpoint,
            cluster=self.cluster,
            metrics=self.metrics,
            export=self.export,
            experiments=self.experiments,
            warm_start=self.warm_start,
            seed=self.seed,
        )
        simulated = self.data.path is None
        if (simulated if self.report is None else self.report) and self._is_first_process():
            trainer.report(run.path, truth=run.path / "simulated" / "truth.parquet" if simulated else None)
        return 0 if run.converged else NOT_CONVERGED_EXIT_CODE

    def _is_first_process(self) -> bool:
        if not self.cluster.detect:
            return self.cluster.process_id == 0
        import jax

        return jax.process_index() == 0


@dataclass
class Predict(Command):
    """Forecast the rows of a table from a fitted run.

    examples:
      demand-trainer predict run=runs/fit data.path=next_weeks.csv
      demand-trainer predict run=runs/fit data.path=new_stores.csv history=their_first_days.csv
    """

    run: str = REQUIRED  # a fit's output_dir
    output_dir: str = "runs/predict"
    seed: int = 0
    history: str | None = None  # past rows of series that the run has not seen
    data: DataTable = field(default_factory=DataTable)
    export: config.ExportConfig = field(default_factory=config.ExportConfig)

    def execute(self) -> int:
        trainer.predict(
            self.run,
            self.data.path,
            output_dir=self.output_dir,
            history=self.history,
            columns=self.data.columns,
            reading=self.data.reading,
            export=self.export,
            seed=self.seed,
        )
        return 0


@dataclass
class Backtest(Command):
    """Hold out the last periods, forecast them and score the forecasts.

    examples:
      demand-trainer backtest data.path=sales.csv backtest.horizon=12 backtest.folds=3
    """

    output_dir: str = "runs/backtest"
    seed: int = 0
    warm_start: str | None = None  # refused: an earlier run may have seen the held-out periods
    experiments: str | None = None  # a table of elasticities measured in price tests
    backtest: config.BacktestConfig = field(default_factory=config.BacktestConfig)
    data: DataTable = field(default_factory=DataTable)
    model: config.ModelConfig = field(default_factory=config.ModelConfig)
    inference: config.InferenceConfig = field(default_factory=config.InferenceConfig)
    checkpoint: config.CheckpointConfig = field(default_factory=config.CheckpointConfig)
    cluster: config.ClusterConfig = field(default_factory=config.ClusterConfig)
    metrics: config.MetricsConfig = field(default_factory=config.MetricsConfig)
    export: config.ExportConfig = field(default_factory=config.ExportConfig)

    def execute(self) -> int:
        if self.warm_start is not None:
            raise InputError(
                "backtest takes no warm_start: an earlier run may have seen the held-out periods, which would leak "
                "into the scores. Leave it out, or set warm_start=null."
            )
        summary = trainer.backtest(
            self.data.path,
            output_dir=self.output_dir,
            columns=self.data.columns,
            reading=self.data.reading,
            model=self.model,
            inference=self.inference,
            backtest=self.backtest,
            checkpoint=self.checkpoint,
            cluster=self.cluster,
            metrics=self.metrics,
            export=self.export,
            experiments=self.experiments,
            seed=self.seed,
        )
        return NOT_CONVERGED_EXIT_CODE if summary["status"] == "not_converged" else 0


@dataclass
class Price(Command):
    """Recommend prices, from a run and a table of current prices and costs.

    examples:
      demand-trainer price run=runs/fit data.path=costs.csv pricing.max_change=0.1 'pricing.endings=[0.49,0.99]'
    """

    run: str = REQUIRED  # a fit's output_dir
    output_dir: str = "runs/price"
    seed: int = 0
    pricing: config.PricingConfig = field(default_factory=config.PricingConfig)
    data: DataTable = field(default_factory=DataTable)
    export: config.ExportConfig = field(default_factory=config.ExportConfig)

    def execute(self) -> int:
        trainer.price(
            self.run,
            self.data.path,
            output_dir=self.output_dir,
            pricing=self.pricing,
            columns=self.data.columns,
            reading=self.data.reading,
            export=self.export,
            seed=self.seed,
        )
        return 0


@dataclass
class Order(Command):
    """Recommend order quantities for the future rows of a table.

    examples:
      demand-trainer order run=runs/fit data.path=next_weeks.csv ordering.shortage_cost=4 ordering.pack_size=6
    """

    run: str = REQUIRED  # a fit's output_dir
    output_dir: str = "runs/order"
    seed: int = 0
    history: str | None = None  # past rows of series that the run has not seen
    ordering: config.OrderingConfig = field(default_factory=config.OrderingConfig)
    data: DataTable = field(default_factory=DataTable)
    export: config.ExportConfig = field(default_factory=config.ExportConfig)

    def execute(self) -> int:
        trainer.order(
            self.run,
            self.data.path,
            output_dir=self.output_dir,
            ordering=self.ordering,
            history=self.history,
            columns=self.data.columns,
            reading=self.data.reading,
            export=self.export,
            seed=self.seed,
        )
        return 0


@dataclass
class Report(Command):
    """Write a run's results as one HTML page.

    examples:
      demand-trainer report run=runs/fit
      demand-trainer report run=runs/fit truth=runs/simulate/truth.parquet backtest=runs/backtest prices=runs/price
    """

    run: str = REQUIRED  # a fit's output_dir
    output_dir: str | None = None  # the run's folder by default
    truth: str | None = None  # the truth.parquet of simulated data
    backtest: str | None = None  # a backtest's output_dir
    prices: str | None = None  # the output_dir of price

    def execute(self) -> int:
        trainer.report(
            self.run, output_dir=self.output_dir, truth=self.truth, backtest=self.backtest, prices=self.prices
        )
        return 0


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

    def execute(self) -> int:
        trainer.prior_check(
            self.data.path,
            output_dir=self.output_dir,
            columns=self.data.columns,
            reading=self.data.reading,
            model=self.model,
            seed=self.seed,
        )
        return 0


@dataclass
class Simulate(Command):
    """Write simulated sales and the truth behind them.

    examples:
      demand-trainer simulate scenario=tiers scenario.products=500 seed=1
    """

    output_dir: str = "runs/simulate"
    seed: int = 42
    scenario: Any = REQUIRED

    def execute(self) -> int:
        trainer.simulate(self.scenario, output_dir=self.output_dir, seed=self.seed)
        return 0


COMMANDS: dict[str, type[Command]] = {
    "fit": Fit,
    "predict": Predict,
    "backtest": Backtest,
    "price": Price,
    "order": Order,
    "report": Report,
    "prior_check": PriorCheck,
    "simulate": Simulate,
}


def expand_home(section: Any) -> None:
    """Expand a leading `~` in every path, which shells do not do after a dotted key."""
    for name, value in vars(section).items():
        if isinstance(value, str) and name in _PATH_KEYS:
            setattr(section, name, os.path.expanduser(value))  # noqa: PTH111  # Path would mangle a URL's //
        elif name in ("data", "cluster"):
            expand_home(value)
