"""The report's plots. Each takes a run, or its folder, and returns a Matplotlib figure to show, change or save.

A series is named by its id, or by a tuple where there are several id columns: `"cola"`, `(12, "cola")`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from trainer.data.formats.sources import Source
from trainer.errors import InputError
from trainer.posterior.run import Run, open_run
from trainer.reporting import predictive
from trainer.reporting.backtests import read_backtest
from trainer.reporting.figures import checks, dynamics, elasticities, graph, outcomes, purchases, recovery
from trainer.reporting.findings import Findings
from trainer.reporting.results import read_prices
from trainer.reporting.truth import Truth, read_truth

__all__ = [
    "backtest_errors",
    "borrowing",
    "components",
    "convergence",
    "conversion_and_value",
    "demand_curves",
    "effects",
    "elasticity_against_price",
    "elasticity_spread",
    "forecasts",
    "group_elasticities",
    "interval_coverage",
    "model_graph",
    "observed_against_fitted",
    "posterior_predictive",
    "price_changes",
    "prior_predictive",
    "truth_calibration",
    "truth_errors",
    "truth_groups",
    "truth_ranked",
]
AnyRun = str | Path | Run


def group_elasticities(run: AnyRun, *, level: str | None = None) -> Figure:
    """The overall elasticity and those of the largest groups of a hierarchy column; by default, the coarsest."""
    findings = _open(run, prices=True, offers=False)
    levels = findings.fitted.model.levels
    if level is not None and level not in levels:
        raise InputError(f"The run has no level {level!r}. It has: {', '.join(levels) or 'none'}.")
    return elasticities.groups(findings, min(1, len(levels)) if level is None else 1 + levels.index(level))


def elasticity_spread(run: AnyRun) -> Figure:
    """A histogram of the series' elasticities."""
    return elasticities.spread(_open(run, prices=True))


def borrowing(run: AnyRun) -> Figure:
    """The share of each estimate that comes from its group, against units sold."""
    return elasticities.borrowing(_open(run, prices=True))


def demand_curves(run: AnyRun, *, series: Sequence[Any] | None = None) -> Figure:
    """Expected sales against price, with a band, for these series or for six examples."""
    findings = _open(run, prices=True, offers=False)
    return elasticities.demand_curves(findings, findings.examples(6) if series is None else findings.find(series))


def effects(run: AnyRun) -> Figure:
    """How each covariate's and weekday's effect is distributed over the series."""
    findings = _open(run)
    if not (found := dynamics.effects_of(findings)).names:
        raise InputError(f"{findings.run.path} has no covariates or weekday effects to plot.")
    return dynamics.effects(found, findings.fitted.model.subject.scale)


def forecasts(run: AnyRun, *, series: Sequence[Any] | None = None) -> Figure:
    """Recent and coming sales with 50% and 90% bands, if the latest prices and covariates repeat."""
    findings = _open(run, offers=False)
    return dynamics.forecasts(findings, findings.examples(3) if series is None else findings.find(series))


def components(run: AnyRun, *, series: Any = None) -> Figure:
    """The level, price, weekday and yearly components of one series; by default, a fast seller."""
    findings = _open(run, offers=False)
    return dynamics.components(findings, int((findings.examples(1) if series is None else findings.find([series]))[0]))


def elasticity_against_price(run: AnyRun) -> Figure:
    """For offers: each product's elasticity, and that divided by price, with the products priced low or high."""
    return purchases.elasticities(_open(run, offers=True))


def conversion_and_value(run: AnyRun) -> Figure:
    """For offers: each product's conversion and value against its price."""
    return purchases.values(_open(run, offers=True))


def prior_predictive(run: AnyRun) -> Figure:
    """Statistics of sales simulated from the priors, beside the data's."""
    return checks.statistics(predictive.check_run_priors(_open(run)))


def posterior_predictive(run: AnyRun) -> Figure:
    """Statistics of sales simulated from the posterior, beside the data's."""
    return checks.statistics(predictive.check_posterior(_open(run)))


def interval_coverage(run: AnyRun) -> Figure:
    """The share of fitted sales inside predictive intervals of each width."""
    return checks.calibration(predictive.check_posterior(_open(run)).coverage, "sales")


def observed_against_fitted(run: AnyRun) -> Figure:
    """Observed sales against the model's mean."""
    return checks.observed_and_fitted(predictive.check_posterior(_open(run)))


def convergence(run: AnyRun) -> Figure:
    """How far each epoch moved the estimates."""
    if not (findings := _open(run)).epochs:
        raise InputError(f"{findings.run.path} has no epochs in its metrics.jsonl to plot.")
    return checks.convergence(findings)


def model_graph(run: AnyRun) -> Figure:
    """What depends on what in the model."""
    fitted = _open(run).fitted
    return graph.graph(fitted.model, fitted.schema, fitted.tree)


def truth_ranked(run: AnyRun, truth: Source) -> Figure:
    """Estimated elasticities in order of their true values, coloured by whether the interval covers."""
    return recovery.ranked(_truth(run, truth).elasticity)


def truth_errors(run: AnyRun, truth: Source) -> Figure:
    """Each elasticity's error against its true value."""
    return recovery.errors(_truth(run, truth))


def truth_groups(run: AnyRun, truth: Source) -> Figure:
    """Group and overall elasticities against the truth, beside the bootstrap of the series' estimates."""
    return recovery.groups(_truth(run, truth))


def truth_calibration(run: AnyRun, truth: Source) -> Figure:
    """The share of true elasticities inside intervals of each width."""
    return checks.calibration(_truth(run, truth).elasticity.calibration, "true values")


def backtest_errors(run: AnyRun, backtest: str | Path) -> Figure:
    """A backtest's error by periods ahead, beside its baselines'."""
    findings = _open(run, offers=False)
    return outcomes.backtest_errors(read_backtest(backtest, findings.fitted.schema.columns), findings)


def price_changes(run: AnyRun, prices: str | Path) -> Figure:
    """A histogram of the changes that `price` recommended."""
    return outcomes.price_changes(read_prices(prices, _open(run).fitted.schema.columns))


def _open(run: AnyRun, *, prices: bool = False, offers: bool | None = None) -> Findings:
    findings = Findings(open_run(run))
    if prices and not findings.has_elasticity:
        raise InputError(f"This plot needs elasticities, and {findings.run.path} was fitted without prices.")
    if offers is not None and offers != findings.offers:
        wanted, model = "offers" if offers else "sales over time", findings.run.summary["model"]
        raise InputError(f"This plot is for {wanted}, and {findings.run.path} has model={model}.")
    return findings


def _truth(run: AnyRun, truth: Source) -> Truth:
    return read_truth(_open(run, prices=True), truth)
