"""Every command and Python example of the manual runs, page by page and in order, on less data."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest

import emonet
from emonet.cli.main import main
from tests.docs.files import write_examples
from tests.docs.public import public_names
from tests.own_models import read_epochs
from tests.support import FEW_CHANNELS, QUICK, SMALL_IEEG, TINY

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PROSE = ("architecture.md", "calibration.md", "reference.md")
EXAMPLE = re.compile(
    r"^```(?:python|yaml(?=\n# \S+yaml))\n(?P<code>.*?)^```|^    emonet (?P<command>(?![^\n]* \[--)[^\n]*)", re.M | re.S
)

TWO = "data.picks=[F7,F8]"
# A command gets the overrides of the first pattern that it holds, and then those of every pattern in ALSO.
SMALLER = {
    r"^train.*(simulated|no_effect)/": ("data.picks=[F3,F4,Cz]", "features.bands=[gamma]", "protocol.folds=2"),
    r"faced\.yaml": ("data.subjects=[0,1,2,3]", "data.picks=[F7,F8]", "protocol.folds=2"),
    r"data\.path=|data=custom|study\.yaml": (),
    "simulated_ieeg|huang2021": (*SMALL_IEEG[1:], "data.n_trials=24", "data.duration=1.5"),
    "simulated_emg|yadav2019": ("data.n_subjects=2", "data.n_trials=8", "data.duration=5"),
    "yano2016": ("data.n_subjects=1", "data.n_trials=6", "data.duration=20", "data.effect=0", TWO, "validation.use=1"),
    "li2016": (*TINY, TWO, "data.n_subjects=2", "data.n_trials=12", "protocol.folds=2", "validation.use=1"),
    "hajlaoui2018": (*TINY, "data.n_subjects=4", "data.picks=[Cz,F7,F8]"),
    "": (*TINY, FEW_CHANNELS),
}
ALSO = {
    "^train": QUICK,
    "^score": ("figures=false",),
    "^analyze": ("figures=false",),
    "^train.*(ieeg|huang2021|li2016)": ("features.bands=[gamma]",),
    "^train.*(ieeg|huang2021)": ("protocol.folds=2",),
    "yadav2019": ("protocol.repeats=2",),
    "gnmf|hajlaoui2018": ("model.max_iter=10",),
    "alignment": ("analysis.splits=4",),
    "joblib": ("hydra.launcher.n_jobs=1",),
    "optuna": ("hydra.sweeper.n_trials=2",),
}


def shrunk(command, out):
    words = shlex.split(command)
    if words[0] == "simulate":
        return [*words, "--subjects", "4"]
    if words[0] not in ("train", "analyze", "score"):
        return words
    words += next(own for pattern, own in SMALLER.items() if re.search(pattern, command))
    words += [each for pattern, own in ALSO.items() if re.search(pattern, command) for each in own]
    return words if " out=" in command else [*words, f"out={out}"]


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    root = tmp_path_factory.mktemp("examples")
    write_examples(root)
    return root


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if page.name not in PROSE], ids=lambda page: page.name)
def test_examples_run(page, examples, tmp_path, monkeypatch):
    text, names = page.read_text(), {}
    assert "../shared" not in text  # a user has no such folder
    ignored = shutil.ignore_patterns("runs") if "out=runs/first" in text else None
    monkeypatch.chdir(shutil.copytree(examples, tmp_path / "home", ignore=ignored))
    monkeypatch.syspath_prepend(Path.cwd())
    found = list(EXAMPLE.finditer(text))
    assert found
    for index, example in enumerate(found):
        if example["command"]:
            assert main(shrunk(example["command"], f"runs/{index}")) == 0, example["command"]
        elif file := re.match(r"# ([\w/]+\.(py|yaml))", example["code"]):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(example["code"])
        else:
            exec(example["code"], names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor.startswith("emonet.") and target.name == "reference.md":  # an entry that the site adds
            assert anchor in public_names()
        elif anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_readmes_inline_calls_run():
    text = (ROOT / "README.md").read_text()
    names = {"emonet": emonet, "epochs": read_epochs()[:12]}
    exec(re.search(r"```python\n# my.py\n(.*?)```", text, re.S)[1], names)
    calls = re.findall(r"`(emonet\.\w+\(.*?)\)`", text)
    assert calls
    for call in calls:
        assert len(eval(f"{call}, trainer__max_epochs=1)", names).predictions) == 48


def test_the_example_scripts_run_in_turn(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", ["example"])
    for name, word in (("own_epochs", "beats chance"), ("own_network", "Net"), ("new_recording", "tense")):
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        assert word in capsys.readouterr().out
