from collections import defaultdict
from datetime import date, timedelta

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.tables import as_csv, content, own_rows, read, save
from trainer.errors import InputError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
ids = st.text('07aNé ,;"=-\n', min_size=1, max_size=4).filter(lambda text: text == text.strip())
dates = st.integers(0, 40).map(lambda offset: date(2024, 1, 13) + timedelta(offset))
prices = st.integers(1, 300_000).map(lambda cents: cents / 100)


def rows(units, unique):
    row = st.fixed_dictionaries({"product": ids, "time_period": dates, "units_sold": units, "price": prices})
    key = (lambda row: (row["product"], row["time_period"])) if unique else None
    return st.lists(row, min_size=1, max_size=25, unique_by=key)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@seeded
@given(
    rows=rows(st.integers(0, 5000), unique=True),
    random=st.randoms(),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    marks=st.sampled_from([",.", ".,", " ,"]),
    title=st.sampled_from(["", "Sales report\n\n"]),
)
def test_any_export_in_any_order_equals_the_table(folder, rows, random, delimiter, encoding, marks, title):
    spell = str.maketrans(",.", marks)
    text = as_csv(
        random.sample(rows, len(rows)),
        delimiter,
        price=lambda price: f"€{price:,.2f}".translate(spell),
        units_sold=lambda units: f"{units:,}".translate(spell),
    )
    clean = read(pa.Table.from_pylist(rows))
    panel = read(save(folder, (title + text).encode(encoding)))
    assert (panel.fingerprint, panel.schema) == (clean.fingerprint, clean.schema)
    assert {str(name) for name in panel.series["product"].to_pylist()} == {row["product"] for row in rows}
    assert sorted(own_rows(panel).units.tolist()) == sorted(row["units_sold"] for row in rows)


@seeded
@given(rows=rows(st.integers(1, 9), unique=False))
def test_aggregation_equals_a_plain_loop(rows):
    weeks = defaultdict(lambda: defaultdict(list))
    for row in rows:
        weeks[row["product"]][row["time_period"] - timedelta(row["time_period"].weekday())].append(row)
    expected = {}
    for product, lines in weeks.items():
        for offset in range(0, (max(lines) - min(lines)).days + 1, 7):
            monday = min(lines) + timedelta(offset)
            units = sum(line["units_sold"] for line in lines.get(monday, []))
            if units:
                price = sum(line["units_sold"] * line["price"] for line in lines[monday]) / units
            expected[product, monday] = (units, pytest.approx(price, rel=1e-4))
    panel = read(pa.Table.from_pylist(rows), options={"aggregate": "week"})
    assert {row[:2]: row[2:] for row in content(panel)} == expected


@settings(seeded, max_examples=200)
@given(data=st.data())
def test_a_damaged_file_is_refused_or_fully_accounted_for(folder, data):
    text = as_csv().encode()
    start = data.draw(st.integers(0, len(text)))
    stop = data.draw(st.integers(start, len(text)))
    junk = data.draw(st.binary(max_size=4) | st.text('",;\n\r-.9e ', max_size=4).map(str.encode))
    path = save(folder, text[:start] + junk + text[stop:])
    try:
        panel = read(path, columns={"covariates": ["promo"]})
    except InputError as error:
        assert path.name in str(error)
    else:
        assert panel.audit.rows_read - sum(panel.audit.dropped.values()) == len(own_rows(panel).units)
