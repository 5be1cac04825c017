"""docs/reference.md lists the public names. The site adds their docstrings."""

import inspect
import re
from pathlib import Path
from pkgutil import resolve_name

from tests.docs.public import public_names

PAGE = Path(__file__).parents[2] / "docs" / "reference.md"
ROW = re.compile(r"^\| \[`(?P<name>[\w.]+)`\]\((?P<source>.*?)\) \|[^|]+\|(?P<methods>.*)", re.MULTILINE)
ROWS = list(ROW.finditer(PAGE.read_text(encoding="utf-8")))


def test_it_lists_each_public_name_once():
    assert sorted(row["name"] for row in ROWS) == sorted(public_names())


def test_each_name_links_to_its_source():
    for row in ROWS:
        source = Path(inspect.getsourcefile(resolve_name(row["name"])))
        assert (PAGE.parent / row["source"]).resolve() == source.resolve()


def test_the_listed_methods_exist():
    for row in ROWS:
        for method in re.findall(r"`(\w+)`", row["methods"]):
            assert method in dir(resolve_name(row["name"])), row["name"]
