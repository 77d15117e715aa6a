"""The page in a real browser."""

import pytest
from playwright.sync_api import sync_playwright

from tests.installed import program
from tests.reporting.pages import AWKWARD_NAMES

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


@pytest.fixture
def tab():
    browser_path = program(
        "chromium", "chromium-browser", "google-chrome", advice="On Debian: apt-get install chromium"
    )
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path, args=QUIET)
        yield browser.new_page()
        browser.close()


def test_the_page_is_silent_searchable_and_keeps_names_as_text(tab, catalogue):
    requests, complaints = [], []
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("console", lambda message: complaints.append(message.text))
    tab.on("pageerror", lambda error: complaints.append(error.message))
    tab.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
    tab.goto(catalogue.page.as_uri())
    table = tab.locator("#series-table")

    def column(position):
        return table.locator(f"td:nth-child({position})").all_text_contents()

    first_page = column(1)
    assert table.locator("output").inner_text() == "1\N{EN DASH}15 of 48"
    table.get_by_role("button", name="Next").click()
    assert len(set(column(1) + first_page)) == 30

    for name in AWKWARD_NAMES:
        table.locator("input").fill(name)
        assert name in column(1)
        assert all(name in pair for pair in zip(column(1), column(2), strict=True))
    for query, expected in (("CREME", ["Crème"]), ("constant price", ["item 47"]), ("no such thing", [])):
        table.locator("input").fill(query)
        assert column(1) == expected

    table.locator("input").fill("")
    elasticities = catalogue.run.table("series")["elasticity"].to_pylist()
    for descending in (False, True):
        table.get_by_role("button", name="Elasticity").click()
        shown = [float(text.replace("\N{MINUS SIGN}", "-")) for text in column(3)]
        assert shown == pytest.approx(sorted(elasticities, reverse=descending)[:15], abs=0.0051)

    widths = tab.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) > 15
    assert all(widths)
    assert [url for url in requests if not url.startswith("data:")] == [catalogue.page.as_uri()]
    assert complaints == []
