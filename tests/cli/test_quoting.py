from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given, settings
from hypothesis import strategies as st

from trainer.cli import main
from trainer.cli.quoting import in_quotes


@pytest.mark.parametrize(
    "text",
    [
        "Verkäufe 2024 (neu) [v2].csv",
        "year=2024/a,b.csv",
        "~$sales.xlsx",
        "cost in ${US}",
        r"a\${b",
        "C:\\data\\new\\",
        "it's \"new\" \\'",
        "007",
        "1e3",
        "true",
        "[a]",
        "range(3)",
        "销量: #1",
    ],
)
def test_text_arrives_as_typed(verbs, text):
    assert main(["fit", f"data.path={text}", f"data.columns.units={text}"]) == 0
    assert verbs.fit.call_args.kwargs["data"] == verbs.fit.call_args.kwargs["columns"].units == text


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("[Store Nº,Artikel (ID)]", ["Store Nº", "Artikel (ID)"]),
        ("[size [ml], 007,1.50,null]", ["size [ml]", "007", "1.50", "null"]),
        ("[weight (kg, net),Men's,Kid's]", ["weight (kg, net)", "Men's", "Kid's"]),
        ("""["a, b",'c']""", ["a, b", "c"]),
        ("Store Nº", ["Store Nº"]),
        ("[]", []),
        ("null", []),
        ("${data.columns.hierarchy}", ["category"]),
    ],
)
def test_lists(verbs, text, names):
    assert main(["fit", f"data.columns.series={text}"]) == 0
    assert verbs.fit.call_args.kwargs["columns"].series == names


def test_null_numbers_home_and_interpolation(verbs, monkeypatch):
    monkeypatch.setenv("WEEK", "w 7")
    words = ["data.columns.price=null", "model.elasticity_spreads=[1, .5]", "++model.weekday=True", "data.path=~/a.csv"]
    assert main(["fit", *words, "output_dir=${model.name}/${oc.env:WEEK}"]) == 0
    given = verbs.fit.call_args.kwargs
    assert Path(given["data"]) == Path.home() / "a.csv"
    assert given["columns"].price is None
    assert (given["model"].elasticity_spreads, given["model"].weekday) == ([1.0, 0.5], True)
    assert given["output_dir"] == "elasticity/w 7"


@settings(deadline=None, derandomize=True, database=None)
@given(st.text("a é\\'\"=,[](){}$~\n"))
def test_hydra_reads_back_any_quoted_text(text):
    assert OverridesParser.create().parse_override(f"key={in_quotes(text)}").value() == text
