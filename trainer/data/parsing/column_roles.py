"""Checking the configured columns against each other and against a table."""

from dataclasses import replace

from trainer.config import TIME_JOINER, Columns
from trainer.data.formats.input_table import InputTable, MissingColumnError
from trainer.data.formats.part import fold
from trainer.data.layouts.wide import WidePart
from trainer.data.limits import MAX_COVARIATES, MAX_HIERARCHY_DEPTH
from trainer.data.parsing.proposed_columns import proposal
from trainer.errors import InputError


def price_column(columns: Columns) -> tuple[str, str] | None:
    """Which setting gives prices, and its column. `log_price` and `revenue` replace `price`."""
    keys = ("log_price", "revenue", "price")
    return next(((key, name) for key in keys if (name := getattr(columns, key)) is not None), None)


def key_columns(columns: Columns) -> list[str]:
    """The columns that describe a series."""
    label = [] if columns.label is None else [columns.label]
    return list(dict.fromkeys([*columns.series, *columns.hierarchy, *columns.market, *columns.attributes, *label]))


def plain_label(columns: Columns) -> str | None:
    """The label, unless it also identifies or describes a series. No estimate depends on it."""
    return None if columns.label in key_columns(replace(columns, label=None)) else columns.label


def time_columns(time: str) -> list[str]:
    """The columns that a time such as year+week is made of, and then that time."""
    return list(dict.fromkeys([*time.split(TIME_JOINER), time]))


def roles(columns: Columns, offers: bool) -> list[tuple[str, str]]:
    """Every column that a fit reads, after the setting that names it."""
    single = ["customer", "bought"] if offers else ["time", "units", "stockout", "availability"]
    pairs = [("series", name) for name in columns.series]
    pairs += [(key, name) for key in single if (name := getattr(columns, key)) is not None]
    pairs += [price] if (price := price_column(columns)) else []
    pairs += [(key, name) for key in ("regular_price", "label") if (name := getattr(columns, key)) is not None]
    lists = ("hierarchy", "market", "covariates", "instruments", "attributes")
    return pairs + [(key, name) for key in lists for name in getattr(columns, key)]


def plain_attributes(columns: Columns) -> list[str]:
    """The attributes that do not also identify a series or a group, and so may hold quantities."""
    return [name for name in columns.attributes if name not in (*columns.series, *columns.hierarchy, *columns.market)]


def check_columns(columns: Columns, offers: bool) -> None:
    """Refuse settings that no table could satisfy."""
    if columns.log_price is not None and columns.revenue is not None:
        raise InputError("data.columns.log_price and data.columns.revenue are both set. Keep one.")
    if offers and columns.revenue is not None:
        raise InputError("An offer that was declined has no revenue. Give data.columns.price instead.")
    for key, limit in [("hierarchy", MAX_HIERARCHY_DEPTH), ("covariates", MAX_COVARIATES)]:
        if (count := len(getattr(columns, key))) > limit:
            raise InputError(f"data.columns.{key} names {count} columns, and the limit is {limit}. Leave some out.")
    _check_price_aids(columns)
    pairs = roles(columns, offers)
    for key, name in pairs:
        if pairs.count((key, name)) > 1:
            raise InputError(f"data.columns.{key} names {name!r} twice. Keep one.")
        rivals = [other for other, column in pairs if column == name and other != key]
        if key in ("time", "customer"):
            rivals = [other for other in rivals if other in ("series", "hierarchy", "market", "attributes", "label")]
        if rivals and key in ("time", "customer", "units", "bought"):
            raise InputError(f"data.columns.{key} and data.columns.{rivals[0]} both name {name!r}. Change one.")


def _check_price_aids(columns: Columns) -> None:
    price = price_column(columns)
    for key in ("regular_price", "instruments"):
        if getattr(columns, key) and price is None:
            raise InputError(f"data.columns.{key} needs prices. Set data.columns.price, or remove it.")
    causes = dict.fromkeys(columns.covariates, "a covariate, which is taken to move demand")
    causes[columns.units] = "the units sold, which are demand itself"
    if price:
        causes[price[1]] = f"the {price[0].replace('_', ' ')} itself"
    for name in columns.instruments:
        if cause := next((cause for column, cause in causes.items() if fold(column) == fold(name)), None):
            raise InputError(
                f"data.columns.instruments names {name!r}, {cause}. An instrument is another column that moves the "
                "price but not demand, such as cost."
            )


def resolve_columns(table: InputTable, columns: Columns, offers: bool, fitted: bool = False) -> Columns:
    """The columns to read: those configured, less a default hierarchy, or a wide table's prices, that it lacks.

    A table that follows a `fitted` one may also lack its regular price, instruments, attributes and label.
    """
    given = columns
    if columns.hierarchy == Columns().hierarchy and not table.has(columns.hierarchy[0]):
        columns = replace(columns, hierarchy=[])
    is_wide = any(isinstance(part, WidePart) for part in table.parts)
    if is_wide and not fitted and price_column(columns) == ("price", Columns().price) and not table.has("price"):
        columns = replace(columns, price=None)
    if fitted:
        columns = replace(columns, attributes=list(filter(table.has, columns.attributes)))
        if columns.regular_price is not None and not table.has(columns.regular_price):
            columns = replace(columns, regular_price=None)
        if columns.label is not None and not table.has(columns.label):
            columns = replace(columns, label=None)
    for key, name in roles(columns, offers):
        if key != "instruments" or not fitted or table.has(name):
            try:
                table.require(name, None if fitted and key != "price" else f"data.columns.{key}")
            except MissingColumnError as error:
                raise InputError(f"{error}{'' if fitted else proposal(table, given, offers)}") from None
    return columns
