"""report.html: one file, with its figures inside and nothing to fetch or run."""

from base64 import b64encode
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import yaml

from emonet.display import Summary
from emonet.files import write_text
from emonet.report.canvas import Gallery


def write_report(
    folder: Path, summary: Summary, results: Mapping[str, Any], config: Mapping[str, Any], gallery: Gallery
) -> None:
    """Write report.html into a run's folder. The gallery's figures must have been saved."""
    sections = {}
    for heading, figures in gallery.sections.items():
        sections[heading] = [(title, caption, _base64(path)) for title, caption, path in figures]
    settings = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True, default_flow_style=None, width=100)

    source = files("emonet.report").joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    page = template.render(summary=summary, results=results, sections=sections, settings=settings)
    write_text(folder / "report.html", page)


def _base64(path: Path) -> str:
    return b64encode(path.read_bytes()).decode()
