"""Web pages, such as report.html. Each is one file, with its figures inside and nothing to fetch or run."""

from base64 import b64encode
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import yaml

from emonet.display import Summary
from emonet.files import write_text
from emonet.report.canvas import Gallery
from emonet.report.papers import cited_in


def write_report(
    folder: Path,
    summary: Summary,
    results: Mapping[str, Any],
    config: Mapping[str, Any],
    gallery: Gallery,
    methods: str = "",
) -> None:
    """Write report.html into a run's folder. The gallery's figures must have been saved."""
    sections = {}
    for heading, figures in gallery.sections.items():
        sections[heading] = [(title, caption, embedded(path)) for title, caption, path in figures]
    settings = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True, default_flow_style=None, width=100)
    page = render(
        "page.html",
        summary=summary,
        results=results,
        sections=sections,
        settings=settings,
        methods=methods,
        papers=cited_in(methods),
    )
    write_text(folder / "report.html", page)


def render(template: str, **values: Any) -> str:
    """Fill in one of this package's templates. All text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("emonet.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template(template).render(**values)


def embedded(path: Path) -> str:
    """Give an image in base 64, as a ``data:`` address takes it."""
    return b64encode(path.read_bytes()).decode()
