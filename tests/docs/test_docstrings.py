"""The examples in emonet's docstrings run, and print what they show.

Each starts with no names, so that a user can copy it. It works in an empty folder, where those of
the data sets' readers also find small simulated downloads.
"""

import doctest
import shutil
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest

from tests.docs.files import write_downloads
from tests.docs.public import public_names

ROOT = Path(__file__).parents[2]


def modules_with_examples():
    """Read the sources, since importing every module would be slow and would load optional packages."""
    names = []
    for path in sorted(ROOT.glob("emonet/**/*.py")):
        if ">>> " in path.read_text(encoding="utf-8"):
            dotted = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            names.append(dotted.removesuffix(".__init__"))
    return names


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    root = tmp_path_factory.mktemp("downloads")
    write_downloads(root)
    return root


@pytest.mark.parametrize("module", modules_with_examples())
def test_examples_print_what_they_show(module, tmp_path, monkeypatch, request):
    if module.startswith("emonet.data.datasets."):
        shutil.copytree(request.getfixturevalue("downloads"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    for docstring in doctest.DocTestFinder().find(import_module(module), globs={}):
        runner.run(docstring, out=report.append)
    if runner.failures:
        pytest.fail("".join(report), pytrace=False)
    assert runner.tries > 0


def test_every_public_name_has_an_example():
    lacking = []
    for name in public_names():
        _, _, examples = resolve_name(name).__doc__.partition("Examples:")
        if ">>> " not in examples:
            lacking.append(name)
    assert not lacking, f"Add an Examples: section to {', '.join(lacking)}"
