"""Checking the configured columns against each other and against a table."""

from dataclasses import replace

from trainer.config import Columns
from trainer.data.limits import MAX_COVARIATES, MAX_HIERARCHY_DEPTH
from trainer.data.table import InputTable
from trainer.errors import InputError


def price_column(columns: Columns) -> tuple[str, str] | None:
    """Which setting gives prices, and its column. `log_price` and `revenue` replace `price`."""
    keys = ("log_price", "revenue", "price")
    return next(((key, name) for key in keys if (name := getattr(columns, key)) is not None), None)


def key_columns(columns: Columns) -> list[str]:
    """The columns that describe a series."""
    return list(dict.fromkeys([*columns.series, *columns.hierarchy, *columns.market]))


def roles(columns: Columns, offers: bool) -> list[tuple[str, str]]:
    """Every column that a fit reads, after the setting that names it."""
    single = ["customer", "bought"] if offers else ["time", "units", "stockout", "availability"]
    pairs = [("series", name) for name in columns.series]
    pairs += [(key, name) for key in single if (name := getattr(columns, key)) is not None]
    pairs += [price] if (price := price_column(columns)) else []
    return pairs + [(key, name) for key in ("hierarchy", "market", "covariates") for name in getattr(columns, key)]


def check_columns(columns: Columns, offers: bool) -> None:
    """Refuse settings that no table could satisfy."""
    if columns.log_price is not None and columns.revenue is not None:
        raise InputError("data.columns.log_price and data.columns.revenue are both set. Keep one.")
    if offers and columns.revenue is not None:
        raise InputError("An offer that was declined has no revenue. Give data.columns.price instead.")
    for key, limit in [("hierarchy", MAX_HIERARCHY_DEPTH), ("covariates", MAX_COVARIATES)]:
        if (count := len(getattr(columns, key))) > limit:
            raise InputError(f"data.columns.{key} names {count} columns, and the limit is {limit}. Leave some out.")
    pairs = roles(columns, offers)
    for key, name in pairs:
        if pairs.count((key, name)) > 1:
            raise InputError(f"data.columns.{key} names {name!r} twice. Keep one.")
        rivals = [other for other, column in pairs if column == name and other != key]
        if key in ("time", "customer"):
            rivals = [other for other in rivals if other in ("series", "hierarchy", "market")]
        if rivals and key in ("time", "customer", "units", "bought"):
            raise InputError(f"data.columns.{key} and data.columns.{rivals[0]} both name {name!r}. Change one.")


def resolve_columns(table: InputTable, columns: Columns, offers: bool) -> Columns:
    """The columns to read: those configured, less a default hierarchy that the table lacks."""
    if columns.hierarchy == Columns().hierarchy and not table.has(columns.hierarchy[0]):
        columns = replace(columns, hierarchy=[])
    for key, name in roles(columns, offers):
        table.require(name, f"data.columns.{key}")
    return columns
