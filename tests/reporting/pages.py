"""Reading a written page without a browser."""

import base64
import html
import json
import re
from xml.etree import ElementTree

AWKWARD_NAMES = ("<script>alert(1)</script>", "$5 off_a$", "=1+1", "</script><!--", "緑茶\x07", "Crème")


def words(path):
    text = re.sub(r"<(script|style).*?</\1>", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", text)).split())


def listed(path, name):
    """A searchable table's rows, as dictionaries."""
    found = re.search(f'id="{name}-table".*?json">(.*?)</script>', path.read_text(encoding="utf-8"), re.DOTALL)
    content = json.loads(found[1])
    return [dict(zip((column["title"] for column in content["columns"]), row, strict=True)) for row in content["rows"]]


def charts(path):
    """The texts in each chart, by its title."""
    images = re.findall(r'alt="([^"]*)" src="data:image/svg\+xml;base64,([^"]*)"', path.read_text(encoding="utf-8"))
    return {
        html.unescape(title): [
            text.text for text in ElementTree.fromstring(base64.b64decode(svg)).findall(".//{*}text")
        ]
        for title, svg in images
    }
