"""MkDocs hooks that build the site from Markdown as it lies in the repository, and let it work without a network."""

import html
import json
import re
from pathlib import Path

from math_core import LatexError, LatexToMathML
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

log = get_plugin_logger("emonet")  # in strict mode a warning fails the build

ROOT = Path(__file__).parents[2]
# What a page can link to. The site has the layout of the repository, so one relative link works in both.
PUBLISHED = (
    "README.md",
    "CONTRIBUTING.md",
    "LICENSE",
    "CITATION.cff",
    "benchmarks/*.md",
    "examples/*.py",
    "docs/**/*.md",
    "docs/**/*.png",
    "docs/**/*.svg",
    "docs/**/*.css",
)
REFERENCE = "docs/reference.md"
TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)
SOURCE_LINK = re.compile(r"\[`(?P<name>emonet[\w.]+)`\]\(\.\./emonet/[\w/]+\.py\)")
EQUATION = re.compile(r'<(?P<tag>span|div) class="arithmatex">\\[(\[](?P<tex>.*?)\\[)\]]</(?P=tag)>', re.DOTALL)
CONVERTER = LatexToMathML(fancy_error=False)
SEARCH_SCRIPT = "search/local.js"


def on_config(config: MkDocsConfig) -> None:
    """Replace the script that Material's offline plugin would fetch from a CDN."""
    config.extra["polyfills"] = [SEARCH_SCRIPT]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Take the pages from the top of the repository, not from docs/. The README thus becomes the home page."""
    published = [file for file in files if file.src_dir != config.docs_dir]  # those of the theme
    for pattern in PUBLISHED:
        for path in sorted(ROOT.glob(pattern)):
            name = path.relative_to(ROOT).as_posix()
            published.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    return Files(published)


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """In the reference, follow each table of names with their docstrings."""
    if page.file.src_uri != REFERENCE:
        return markdown
    return TABLE.sub(_with_docstrings, markdown)


def _with_docstrings(table: re.Match[str]) -> str:
    """Link each name to its entry instead of its source. A row's third column lists the methods to show."""
    parts = [SOURCE_LINK.sub(r"[`\g<name>`](#\g<name>)", table[0])]
    for row in table[0].splitlines():
        link = SOURCE_LINK.search(row)
        if link:
            cells = row.strip("|").split("|")
            members = re.findall(r"`(\w+)`", cells[2]) if len(cells) > 2 else []
            parts.append(f"::: {link['name']}\n    options:\n      members: {json.dumps(members)}\n")
    return "\n".join(parts)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Turn the LaTeX of equations into MathML, which browsers draw without a script."""
    return EQUATION.sub(lambda equation: _as_mathml(equation, page), content)


def _as_mathml(equation: re.Match[str], page: Page) -> str:
    tag = equation["tag"]
    tex = html.unescape(equation["tex"]).strip()
    try:
        mathml = CONVERTER.convert_with_local_state(tex, displaystyle=tag == "div")
    except LatexError as error:
        log.warning(f"{page.file.src_uri}: cannot draw the equation {tex}: {error}")
        return equation[0]
    return f'<{tag} class="equation">{mathml}</{tag}>'


def on_post_build(config: MkDocsConfig) -> None:
    """Let search work in a site that is opened from disk, where a browser refuses to load a worker from a file."""
    site = Path(config.site_dir)
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    source = json.dumps(worker.read_text(encoding="utf-8"))
    script = f"""
if (location.protocol === "file:") {{
  const searchWorker = URL.createObjectURL(new Blob([{source}], {{ type: "text/javascript" }}));
  window.Worker = class extends Worker {{
    constructor() {{ super(searchWorker); }}
  }};
}}
"""
    (site / SEARCH_SCRIPT).write_text(script, encoding="utf-8")
