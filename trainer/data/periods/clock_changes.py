"""Times that have lost their zone: an hour that comes twice, and local midnights that were converted to UTC."""

from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from trainer.data.calendar import Calendar
from trainer.data.parsing.times import DAY, HOUR, Times

EARLIEST_MIDNIGHT = 10 * HOUR  # by UTC, on the day before
NOON = 12 * HOUR  # a usual stamp for a plain date, so no sign of a zone by itself
_EPOCH = datetime(1970, 1, 1)
_FARTHEST = 200 * 365 * DAY  # from 1970; `datetime` cannot hold every mistyped year


def is_repeated_hour(calendar: Calendar, period: int) -> bool:
    """Whether clocks somewhere went back over this period, of a calendar in local time. It may be named by its end."""
    seconds = calendar.start + period * calendar.step
    if calendar.unit != "s" or calendar.timezone or calendar.step > HOUR or not 0 < seconds < _FARTHEST:
        return False
    times = [_EPOCH + timedelta(seconds=seconds - back) for back in (0, 1)]
    return any(_offset(zone, time) > _offset(zone, time.replace(fold=1)) for zone in _zones() for time in times)


def find_day_start(times: Times, clock: tuple[int, ...], name: str) -> tuple[int, list[str]]:
    """`Calendar.day_start`, and warnings. `clock` has the earliest few times of day, exactly; `times` may be rounded.

    East of Greenwich, midnight falls on the day before by UTC, and an hour earlier in summer.
    """
    if clock == (0, DAY - HOUR):  # Britain, Ireland and Portugal
        return -HOUR, []
    is_utc = times.timezone is not None
    if not clock or len(clock) > 2 or clock[0] < EARLIEST_MIDNIGHT or (clock == (NOON,) and not is_utc):
        return 0, []
    seconds = (times.universal // HOUR * HOUR + clock[0] % HOUR).clip(0, _FARTHEST).tolist()
    if clock[-1] - clock[0] not in (0, HOUR) or not any(_are_midnights(zone, seconds) for zone in _zones()):
        return 0, []
    shown = " or ".join(f"{time // HOUR:02}:{time % HOUR // 60:02}" for time in clock)
    sign = f"Every time in {name!r} is at {shown}, as midnights east of Greenwich are in UTC"
    if len(clock) == 1 and (not is_utc or clock[0] <= NOON):
        return 0, [f"{sign}. If they are such midnights, every date is a day early: give local dates instead."]
    warning = f"{sign}, so each was read as the local date, a day later. If that is wrong, give plain dates instead."
    return clock[0] - DAY - HOUR, [warning]  # the spare hour is for later tables, which may reach into summer time


def times_of_day(times: Times) -> tuple[int, ...]:
    """The `clock` of valid times. One that is known to be local has more entries than midnights can have."""
    zone = (times.timezone or "UTC").removeprefix("Etc/")
    if zone not in ("UTC", "GMT", "+00:00") or (times.local != times.universal).any():
        return (-3, -2, -1)
    return tuple(np.unique(times.local % DAY)[:3].tolist()) if times.dated else ()


def _are_midnights(zone: ZoneInfo, seconds: list[int]) -> bool:
    local = (datetime.fromtimestamp(second, zone) for second in seconds)
    return all(time.hour == time.minute == time.second == 0 and _offset(zone, time) > timedelta(0) for time in local)


def _offset(zone: ZoneInfo, time: datetime) -> timedelta:
    return zone.utcoffset(time) or timedelta(0)


@cache
def _zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in available_timezones()]
