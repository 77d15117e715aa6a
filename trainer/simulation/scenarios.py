"""The options of each scenario (`scenario.*`)."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from trainer.config import setting
from trainer.errors import InputError

_MOST_SERIES = 100_000_000
_MOST_WEEKS = 2_000
_MOST_DAYS = 20_000


def _option(default: float, low: float, high: float, help: str = "") -> Any:
    return setting(default, help, range=(low, high))


@dataclass
class Scenario:
    """A recipe for sales whose true elasticities are known."""

    name: str = ""
    products: int = 1

    def check(self) -> None:
        """Raise `InputError` for an option of the wrong type or out of range."""
        for option in fields(self):
            value = getattr(self, option.name)
            if "range" in option.metadata:
                low, high = option.metadata["range"]
                kind, noun = (Integral, "a whole number") if option.type is int else (Real, "a number")
                if isinstance(value, bool) or not isinstance(value, kind) or not low <= float(value) <= high:
                    allowed = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
                    raise InputError(f"scenario.{option.name} is {value!r}: give {noun} {allowed}.")
            elif value not in (choices := option.metadata.get("choices", [value])):
                raise InputError(f"scenario.{option.name} is {value!r}: choose from {', '.join(choices)}.")
            elif option.name == "name" and value != option.default:
                raise InputError(f"scenario.name is {value!r} among {option.default}'s options: use scenario=NAME.")


@dataclass
class Catalogue(Scenario):
    """The published benchmark: weekly Poisson sales of products whose prices wander on their own."""

    name: str = "catalogue"
    products: int = _option(20_000, 1, _MOST_SERIES, "before `min_units` removes some")
    categories: int = _option(10, 1, 10_000)
    periods: int = _option(156, 1, _MOST_WEEKS)
    min_units: int = _option(100, 0, math.inf, "keep products that sell more than this in all; 0 keeps every one")
    stockout_share: float = _option(0.0, 0, 0.9, "of periods in which stock runs out; adds a `stockout` column")


@dataclass
class Tiers(Catalogue):
    """Like the catalogue, but each category has an elasticity of its own."""

    name: str = "tiers"


@dataclass
class Chain(Scenario):
    """Overdispersed sales of series that change price almost together with the rest of their category."""

    name: str = "chain"
    products: int = _option(1_500, 1, _MOST_SERIES)
    categories: int = _option(60, 1, 10_000)
    periods: int = _option(80, 1, _MOST_WEEKS)
    stockout_share: float = _option(0.0, 0, 0.9, "of periods in which stock runs out; adds a `stockout` column")
    cross_elasticity: float = _option(0.0, -5, 5, "on rivals' prices; unless 0, adds a `market` column")
    market_size: int = _option(4, 2, 1_000, "series that compete with each other")


@dataclass
class Stores(Scenario):
    """Daily sales of stores with their own weekday, promotion and holiday effects. Closed days have no row."""

    name: str = "stores"
    products: int = _option(1_000, 1, _MOST_SERIES, "stores")
    categories: int = _option(4, 1, 10_000, "kinds of store")
    periods: int = _option(942, 1, _MOST_DAYS)


@dataclass
class Daily(Scenario):
    """Daily Poisson sales with a drifting level, weekday and yearly effects, and a few price changes a year."""

    name: str = "daily"
    products: int = _option(1_000, 1, _MOST_SERIES)
    categories: int = _option(10, 1, 10_000)
    periods: int = _option(1_096, 1, _MOST_DAYS)


@dataclass
class Offers(Scenario):
    """Offers of random products to random customers, each taken or not."""

    name: str = "offers"
    products: int = _option(50, 1, _MOST_SERIES)
    customers: int = _option(1_000, 1, _MOST_SERIES)
    offers: int = _option(10_000, 1, math.inf)
    price_sensitivity: float = _option(1.0, 0, 100, "log odds of a purchase lost to one unit of money")
    customer_sd: float = _option(1.0, 0, 100, "of budgets")
    price_variation: float = _option(0.0, 0, 10, "sd of an offer's price around its product's")


@dataclass
class World(Scenario):
    """The sizes of the weekly panels below, which each break an assumption of a plain regression."""

    products: int = _option(1_000, 1, _MOST_SERIES)
    categories: int = _option(20, 1, 10_000)
    periods: int = _option(104, 1, _MOST_WEEKS)


@dataclass
class Plain(World):
    """Series that are constant but for their price and their category's weeks."""

    name: str = "plain"


@dataclass
class Drift(World):
    """Each series' level takes a random walk."""

    name: str = "drift"


@dataclass
class Shocks(World):
    """Each series has good and bad spells that fade."""

    name: str = "shocks"


@dataclass
class Spikes(World):
    """Now and then a week sells 4 to 20 times the usual."""

    name: str = "spikes"


@dataclass
class Life(World):
    """Products rise, peak and fade, and are marked down as they age."""

    name: str = "life"


@dataclass
class Inflation(World):
    """Prices climb, and shoppers get used to it."""

    name: str = "inflation"


@dataclass
class Tails(World):
    """A few elasticities are far from their category's."""

    name: str = "tails"


@dataclass
class All(World):
    """Drift, shocks and spikes together."""

    name: str = "all"


@dataclass
class Follows(World):
    """Prices answer to demand; the `cost` column moves price alone."""

    name: str = "follows"


@dataclass
class Promotions(World):
    """Temporary cuts from a `regular_price` sell more than lasting changes, and sales dip after them."""

    name: str = "promotions"


@dataclass
class Shelves(Scenario):
    """Weekly sales of products that take sales from the rest of their category. The truth has prices and costs."""

    name: str = "shelves"
    products: int = _option(360, 1, _MOST_SERIES, "rounded down to the same number in each category")
    categories: int = _option(30, 1, 1_000_000)
    periods: int = _option(130, 1, _MOST_WEEKS)
    form: str = setting(
        "nested_logit", "of the rivalry; or logit, or linear", choices=("nested_logit", "logit", "linear")
    )


@dataclass
class Supermarkets(Scenario):
    """A chain's weekly sales, with prices and promotions set at head office. Its series are `store` and `product`."""

    name: str = "supermarkets"
    products: int = _option(96, 1, _MOST_SERIES, "in every store; rounded down to the same number in each category")
    categories: int = _option(12, 1, 1_000_000)
    periods: int = _option(130, 1, _MOST_WEEKS)
    stores: int = _option(18, 1, 10_000)


WORLDS = (Plain, Drift, Shocks, Spikes, Life, Inflation, Tails, All, Follows, Promotions)
SCENARIOS: dict[str, type[Scenario]] = {
    scenario.name: scenario
    for scenario in (Catalogue, Tiers, Chain, Stores, Daily, Offers, Shelves, Supermarkets, *WORLDS)
}
