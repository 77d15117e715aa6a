"""Hierarchical Bayesian price elasticities and demand forecasts."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from trainer.config import (
    BacktestConfig,
    CheckpointConfig,
    ClusterConfig,
    Columns,
    ExportConfig,
    InferenceConfig,
    MetricsConfig,
    ModelConfig,
    OrderingConfig,
    PriceTestConfig,
    PricingConfig,
    PromotionsConfig,
    ReadOptions,
    ValidateConfig,
)
from trainer.errors import InputError, PreemptedError, TrainerError

__all__ = [
    "BacktestConfig",
    "CheckpointConfig",
    "ClusterConfig",
    "Columns",
    "Draws",
    "ExportConfig",
    "InferenceConfig",
    "InputError",
    "MetricsConfig",
    "ModelConfig",
    "OrderingConfig",
    "PreemptedError",
    "PriceTestConfig",
    "PricingConfig",
    "PromotionsConfig",
    "ReadOptions",
    "Run",
    "Term",
    "TrainerError",
    "ValidateConfig",
    "backtest",
    "check_cluster",
    "fit",
    "open_run",
    "order",
    "plan_test",
    "predict",
    "price",
    "prior_check",
    "promotions",
    "read_test",
    "register_term",
    "report",
    "simulate",
    "update",
    "validate",
]

if TYPE_CHECKING:
    from trainer.models.terms.custom import Term, register_term
    from trainer.posterior.draws import Draws
    from trainer.verbs.backtest import backtest
    from trainer.verbs.check_cluster import check_cluster
    from trainer.verbs.fit import fit
    from trainer.verbs.order import order
    from trainer.verbs.predict import predict
    from trainer.verbs.price import price
    from trainer.verbs.price_tests.plan_test import plan_test
    from trainer.verbs.price_tests.read_test import read_test
    from trainer.verbs.prior_check import prior_check
    from trainer.verbs.promotions import promotions
    from trainer.verbs.report import report
    from trainer.verbs.run import Run, open_run
    from trainer.verbs.simulate import simulate
    from trainer.verbs.update import update
    from trainer.verbs.validate import validate
else:

    def __getattr__(name: str) -> Any:
        """Import on first use whatever needs JAX or PyArrow, so that `--help` does not wait for them."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        homes = {"Draws": "posterior.draws", "Run": "verbs.run", "open_run": "verbs.run"}
        homes |= dict.fromkeys(("Term", "register_term"), "models.terms.custom")
        homes |= {verb: f"verbs.price_tests.{verb}" for verb in ("plan_test", "read_test")}
        return getattr(import_module(f"trainer.{homes.get(name, f'verbs.{name}')}"), name)


def __dir__() -> list[str]:
    return list(__all__)
