"""What the daily scenarios share: their calendar, and prices that hold for weeks."""

import numpy as np
from numpy.typing import NDArray


def dates(days: int) -> NDArray[np.datetime64]:
    """Consecutive days from 1 January 2022."""
    return np.datetime64("2022-01-01") + np.arange(days)


def weekdays(day: NDArray[np.datetime64]) -> NDArray[np.int64]:
    """0 for Monday to 6 for Sunday."""
    return (day - np.datetime64("2001-01-01")).astype(np.int64) % 7


def held_prices(rng: np.random.Generator, series: int, days: int, mean_spell: float) -> NDArray[np.float64]:
    """Prices in cents that jump, about every `mean_spell` days, to a new point around the series' usual price."""
    changed_on = np.maximum.accumulate(np.arange(days) * (rng.random((series, days)) < 1 / mean_spell), axis=1)
    factor = np.take_along_axis(rng.lognormal(0.0, 0.12, (series, days)), changed_on, axis=1)
    return (rng.uniform(5, 50, (series, 1)) * factor).round(2)
