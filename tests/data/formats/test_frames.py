"""A result joins the frame that it came from."""

from datetime import date

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from trainer.data.formats.frames import FrameKind

DAY = date(2024, 1, 1)
RESULT = pa.table({"sku": ["a"], "week": [DAY], "mean": [2.0]})
KEYS = ["sku", "week"]


@pytest.mark.parametrize("week", [DAY, pd.Timestamp(DAY), pd.Period(DAY, "W"), pd.Period(DAY, "M")], ids=repr)
@pytest.mark.parametrize("indexed", [False, True])
def test_pandas(week, indexed):
    frame = pd.DataFrame({"sku": pd.Categorical(["a"]), "week": [week]})
    kind = FrameKind.of(frame.set_index(KEYS) if indexed else frame, KEYS)
    assert frame.merge(kind.convert(RESULT), on=KEYS)["mean"].tolist() == [2.0]


@pytest.mark.parametrize("sku", [pl.String, pl.Categorical, pl.Enum(["a"])], ids=str)
@pytest.mark.parametrize("week", [pl.Date, pl.Datetime("ns")], ids=str)
def test_polars(sku, week):
    frame = pl.DataFrame({"sku": ["a"], "week": [DAY]}).cast({"sku": sku, "week": week})
    assert frame.join(FrameKind.of(frame, KEYS).convert(RESULT), on=KEYS)["mean"].to_list() == [2.0]


def test_an_id_outside_an_enum_stays_text():
    frame = pl.DataFrame({"sku": ["b"]}, {"sku": pl.Enum(["b"])})
    assert FrameKind.of(frame, KEYS).convert(RESULT)["sku"].to_list() == ["a"]
