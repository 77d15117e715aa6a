"""Panels of 1 to 3 series over 1 to 3 periods, with any of the optional columns."""

from collections import Counter

import numpy as np
import pandas as pd

import trainer
from trainer import Columns, InputError, ReadOptions


def odd_panel(seed):
    """A table, and the settings to fit it with."""
    rng = np.random.default_rng(seed)
    product, period = np.indices(rng.integers(1, 4, 2)).reshape(2, -1)
    size, zeros = len(product), 0 * product

    def any_of(*choices):
        return choices[rng.integers(len(choices))]

    dates = pd.date_range("2024-01-01", periods=3, freq=any_of("h", "D", "7D", "MS"))[period]
    price, flags = any_of(rng.uniform(2, 4, size), product + 2.0, period + 2.0), rng.integers(0, 2, size)
    units = any_of(rng.poisson(20, size), rng.poisson(0.7, size), rng.gamma(2, 2, size), zeros, zeros + 5)
    optional = {
        "covariates": any_of(rng.normal(size=size), flags, zeros, rng.choice(list("abc"), size), price),
        "instruments": any_of(rng.uniform(1, 2, size), price / 2, flags, np.where(flags, np.nan, period)),
        "regular_price": any_of(price, price * (1 + flags), zeros * np.nan),
        "stockout": any_of(flags, zeros + 1),
        "availability": rng.choice([0, 0.5, 1], size),
        "market": any_of(zeros, product),
        "attributes": any_of(product * 1.5, np.array(list("xyx"))[product], np.where(product, product, np.nan)),
        "revenue": price * units,
    }
    chosen = {name: values for name, values in optional.items() if rng.random() < 0.3}
    table = {"product": product, "category": any_of(zeros, product), "time_period": any_of(period, dates, dates)}
    table = pd.DataFrame(table | {"units_sold": units, "price": price} | chosen)
    reading = ReadOptions(aggregate=any_of(None, None, None, "week"))
    return table, {"columns": Columns(**{name: name for name in chosen}), "reading": reading}


class ReadyToTrainError(Exception):
    pass


def test_each_is_refused_or_reaches_the_engine(tmp_path, monkeypatch):
    """Training is left out, because each new shape takes seconds to compile."""

    def stop(*_, **__):
        raise ReadyToTrainError

    monkeypatch.setattr("trainer.runtime.fitting.assemble", stop)
    ends = Counter()
    for seed in range(100):
        table, settings = odd_panel(seed)
        try:
            trainer.fit(table, output_dir=tmp_path / str(seed), **settings)
        except (InputError, ReadyToTrainError) as end:
            ends[type(end)] += 1
    assert ends[ReadyToTrainError] > ends[InputError] > 0
