"""Series whose rows end before their table does. Many exports have no row for a product that has left the range."""

import numpy as np

from trainer.array_types import Records
from trainer.data.calendar import Calendar
from trainer.models.absence import SURPRISE, surprise_of_gap
from trainer.models.seasons.profiles import Seasons
from trainer.posterior.storage.files import as_bytes


def until_the_end(records: Records, calendar: Calendar, seasons: Seasons | None) -> Records:
    """The records, as if those series had zeros up to the end that miss more rows in season than chance explains."""
    first, after, end = records["first_slot"], records["last_slot"] + 1, np.full(len(records), calendar.length)
    periods, missing = after - first, end - after
    if seasons is not None and seasons.off_row.any():
        periods = seasons.periods_in_season(calendar, records["index"], first, after)
        missing = seasons.periods_in_season(calendar, records["index"], after, end)
    surprise = surprise_of_gap(missing, records["n_obs"], periods, calendar.days)
    gone = (missing > 0) & (records["silence"] + surprise > SURPRISE)
    records = as_bytes(records).copy().view(records.dtype)
    records["exposure"] += gone * np.log(np.maximum(surprise / SURPRISE, 1))
    records["silence"] += gone * surprise
    records["silent_for"] += gone * (end - after)
    records["last_slot"] += gone * (end - after)
    return records
