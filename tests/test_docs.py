"""The manual's examples. Those that need only the files in examples/ run; the other commands go through the config."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pyarrow.csv as csv
import pytest

from trainer.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def commands(page):
    """The arguments of each `demand-trainer VERB ...` line in a code block."""
    text = page.read_text(encoding="utf-8").replace("\\\n", " ")
    return [shlex.split(line, comments=True) for line in re.findall(r"^ *demand-trainer (\w.*)$", text, re.MULTILINE)]


def run_python(page):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {})


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_readme_and_the_walkthrough_run_as_written(checkout):
    for words in commands(ROOT / "README.md") + commands(ROOT / "docs" / "walkthrough.md"):
        assert main(words) == 0, words
    assert "COF-01" in (checkout / "runs" / "shop" / "report.html").read_text(encoding="utf-8")
    prices = csv.read_csv(checkout / "runs" / "shop-prices" / "prices.csv").to_pandas()
    assert set((100 * prices.recommended_price).round() % 100) <= {49, 99}
    assert 0 < (prices.recommended_price / prices.price - 1).abs().max() <= 0.15
    chain = csv.read_csv(checkout / "runs" / "chain-prices" / "prices.csv").to_pandas()
    assert (chain.groupby("product").recommended_price.nunique() == 1).all()
    assert (chain.recommended_price != chain.price).any()
    run_python(ROOT / "README.md")
    run_python(ROOT / "docs" / "python.md")


def test_the_example_notebook_goes_from_a_frame_to_prices(checkout, monkeypatch):
    monkeypatch.chdir(checkout / "examples")
    names = {}
    for cell in json.loads(Path("prices.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    prices = names["prices"]
    assert len(prices) == 36
    assert 0 < (prices.recommended_price / prices.price - 1).abs().max() <= 0.15


def test_the_demo_ends_with_the_path_of_its_report(checkout, capsys):
    assert main(["fit", "output_dir=runs/demo"]) == 0
    assert capsys.readouterr().out.splitlines()[-1] == f"Report: {Path('runs/demo/report.html')}"
    assert (checkout / "runs" / "demo" / "report.html").exists()


def test_the_example_price_test_prints_what_its_page_shows(checkout, capsys):
    page = ROOT / "docs" / "price_tests.md"
    shown = re.findall(r"```text\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    for words, output in zip(commands(page), shown, strict=True):
        assert main(words) == 0
        assert set(output.splitlines()) <= set("".join(capsys.readouterr()).splitlines())


def test_the_example_term_runs():
    run_python(ROOT / "docs" / "development.md")


@pytest.mark.parametrize(
    "words", [words for page in PAGES for words in commands(page) if "--config-name" not in words], ids=" ".join
)
def test_every_command_is_accepted(words, checkout):
    assert main(words if {"--help", "--cfg"} & set(words) else [*words, "--cfg", "job"]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
