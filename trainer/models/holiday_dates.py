"""A region's holidays, from the `holidays` package.

A run keeps the dates in its schema, because the package renames and corrects holidays from one version to the next.
"""

import re
import warnings
from collections import Counter, defaultdict
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import numpy as np

from trainer.data.schema import Schema
from trainer.errors import InputError

DAY_OFF = "any"  # stands for every day off of the whole region, those given in lieu included
YEARS_AHEAD = 20  # a run is refitted long before
MIN_SHARE_OF_REGIONS = 0.25  # a country's columns leave out the holidays of fewer of its regions than this
EVES = {"Christmas Eve": (12, 25), "New Year's Eve": (1, 1)}  # shops shut early, so these are unlike other eves
MAX_PERIOD_DAYS = 35  # a longer period has the same holidays every year


def check_region(region: str) -> None:
    _calendar(*_codes(region), [])


def with_holidays(schema: Schema, region: str | None) -> Schema:
    """The schema with the dates of each holiday that falls in the table's years or the next."""
    if region is None:
        return schema
    calendar = schema.calendar
    if calendar is None or calendar.days is None:
        found = "offers have none" if calendar is None else f"column {schema.columns.time!r} holds integers"
        raise InputError(f"model.holidays needs dates, but {found}. Give dates, or remove it.")
    if calendar.days > MAX_PERIOD_DAYS:
        raise InputError(f"model.holidays needs periods of a month or less, not {calendar.describe()}. Remove it.")
    first, last = calendar.dates(np.array([0, calendar.length - 1])).astype("datetime64[Y]").astype(int) + 1970
    dates = _dates(*_codes(region), list(range(first - 1, last + YEARS_AHEAD + 1)))
    kept = {name: days for name, days in sorted(dates.items()) if any(first <= day.year <= last + 1 for day in days)}
    if not kept:
        raise InputError(f"model.holidays={region} has no holiday from {first} to {last + 1}. Remove it.")
    return replace(schema, holidays={name: sorted(map(date.isoformat, days)) for name, days in kept.items()})


def _dates(country: str, region: str | None, years: list[int]) -> dict[str, set[date]]:
    whole = _calendar(country, region, years)
    # Shops feel Mother's Day and Halloween more than most days off.
    kinds = [kind for kind in whole.supported_categories if kind in (whole.default_category, "unofficial")]
    named = _by_name(_calendar(country, region, years, observed=False, categories=kinds))
    if region is None:
        parts = [_by_name(_calendar(country, part, years, observed=False)) for part in whole.subdivisions]
        taken = {day for days in named.values() for day in days}
        for name in {name for part in parts for name in part}:
            days = Counter(day for part in parts for day in part.get(name, ()))
            common = {day for day, regions in days.items() if regions >= MIN_SHARE_OF_REGIONS * len(parts)}
            if name not in named and len(common - taken) > len(common) / 2:  # or it is another name for one of those
                named[name] = common
    for eve, feast in EVES.items():
        if eves := {day - timedelta(1) for day in whole if (day.month, day.day) == feast}:
            named[eve] = named.get(eve, set()) | eves
    return named | {DAY_OFF: set(whole)}


def _by_name(calendar: Any) -> dict[str, set[date]]:
    """Without remarks such as "(estimated)". Days off that were swapped for a weekend are not holidays of their own."""
    named = defaultdict(set)
    for day in calendar:
        for name in calendar.get_list(day):
            if not re.search(r"\d{4}", name):
                named[re.sub(r" \((?:observed|estimated)[^)]*\)", "", name)].add(day)
    return dict(named)


def _codes(region: str) -> tuple[str, str | None]:
    country, _, part = str(region).strip().replace("_", "-").partition("-")
    return country.upper(), part or None


def _calendar(country: str, region: str | None, years: list[int], **options: Any) -> Any:
    import holidays  # slow to import, and few fits need it

    try:
        plain = holidays.country_holidays(country) if re.fullmatch("[A-Z]{2,3}", country) else None
    except NotImplementedError:
        plain = None
    if plain is None:
        raise InputError(
            f"model.holidays names the country {country!r}, which is not known. Give its ISO code, and if wanted a "
            "region's, as in US, DE or DE-BY."
        )
    if region is not None:
        known = {name.casefold(): name for name in (*plain.subdivisions, *plain.subdivisions_aliases)}
        if region.casefold() not in known:
            raise InputError(
                f"model.holidays names the region {region!r}, which {country} does not have. "
                f"It has: {', '.join(plain.subdivisions) or 'none'}."
            )
        region = known[region.casefold()]
    # Names would otherwise follow the machine's locale.
    language = "en_US" if "en_US" in plain.supported_languages else plain.default_language
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of far years that a lunar calendar does not reach
        return holidays.country_holidays(country, region, years, language=language, **options)
