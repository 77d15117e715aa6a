"""pandas' `Period` columns, which Arrow stores as a count of periods since 1970 with the frequency beside it."""

import json
import re

import numpy as np
import pyarrow as pa

from trainer.data.arrow import from_numpy, to_numpy
from trainer.errors import InputError

_NAME = "pandas.period"
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_SECONDS_IN = {"D": 86_400, "H": 3600, "MIN": 60, "T": 60, "S": 1}


def periods_as_times(column: pa.Array, field: pa.Field) -> pa.Array:
    """When each period begins; any other column is unchanged. Until pandas is imported, only `field` tells."""
    metadata = field.metadata or {}
    if pa.types.is_dictionary(column.type) and isinstance(column.type.value_type, pa.ExtensionType):
        column = column.dictionary_decode()
    if isinstance(column.type, pa.ExtensionType) and column.type.extension_name == _NAME:
        column, stored = column.storage, column.type.__arrow_ext_serialize__()
    elif metadata.get(b"ARROW:extension:name") == _NAME.encode():
        stored = metadata[b"ARROW:extension:metadata"]
    else:
        return column
    frequency, counts = json.loads(stored)["freq"], to_numpy(column.cast(pa.int64()))
    unit, _, end = re.sub(r"^\d+", "", frequency).upper().partition("-")
    if unit in _MONTHS_IN:
        months = counts * _MONTHS_IN[unit] - (11 - _MONTHS.index(end or "DEC"))
        seconds = months.astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)
    elif unit == "W":  # week 1 is the first to end on or after Sunday, 4 January 1970
        seconds = (7 * (counts - 1) - 3 + (_WEEKDAYS.index(end or "SUN") + 1) % 7) * _SECONDS_IN["D"]
    elif unit == "B":
        seconds = np.busday_offset(np.datetime64("1970-01-01"), counts).astype("datetime64[s]").astype(np.int64)
    elif unit in _SECONDS_IN:
        seconds = counts * _SECONDS_IN[unit]
    else:
        raise InputError(f"Column {field.name!r} holds periods of {frequency!r}. Convert them with to_timestamp().")
    return from_numpy(seconds * 10**6, to_numpy(column.is_valid())).view(pa.timestamp("us"))
