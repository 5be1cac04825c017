"""Long calls into scikit-learn are announced, and signals stop them."""

import os
import signal
import subprocess
import sys
import threading
import time

import pytest
import sklearn
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC, SVR

import emonet
from emonet.models import SVM
from emonet.models.classical import svm
from emonet.models.classical.background import call_interruptibly, in_background
from emonet.models.classical.classifiers import ElasticNet
from emonet.models.classical.estimator import Estimator
from emonet.notes import collect_notes, note

posix_only = pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGTERM to handle")

LARGE_SVM = """
import signal, sys, torch, emonet
from sklearn.svm import SVC
from emonet.models import SVM

def announced_fit(*arguments, fit=SVC.fit):
    print("fitting", flush=True)
    return fit(*arguments)

SVC.fit = announced_fit
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
try:
    emonet.fit(SVM(2), torch.randn(100_000, 40), torch.arange(100_000) % 2, accelerator="cpu")
except KeyboardInterrupt:
    sys.exit(130)
"""


def problem(regression=False):
    y = torch.randn(40, 1) if regression else torch.arange(40) % 2
    return torch.randn(40, 3), y


@posix_only
@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGINT], ids=["sigterm", "ctrl-c"])
def test_a_signal_ends_the_process_of_a_large_svm(sent):
    command = [sys.executable, "-c", LARGE_SVM]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "fitting\n"
            time.sleep(1)  # until libsvm has taken over
            process.send_signal(sent)
            _, errors = process.communicate(timeout=30)
        finally:
            process.kill()
    assert process.returncode == 128 + sent
    assert "model=logistic" in errors
    assert "Traceback" not in errors


@posix_only
@pytest.mark.parametrize(
    ("build", "estimator", "regression"),
    [
        (lambda: SVM(1, regression=True), SVR, True),
        (lambda: ElasticNet(2), LogisticRegression, False),
        (lambda: Estimator(LogisticRegression(), 2), LogisticRegression, False),
    ],
    ids=["svr", "classical", "estimator"],
)
def test_sigterm_does_not_wait_for_scikit_learn(build, estimator, regression, monkeypatch):
    release, returned = threading.Event(), threading.Event()

    def blocking_fit(self, x, y, sample_weight=None):
        os.kill(os.getpid(), signal.SIGTERM)
        release.wait(30)
        returned.set()

    monkeypatch.setattr(estimator, "fit", blocking_fit)
    with pytest.raises(SystemExit, match="143"):
        emonet.fit(build(), *problem(regression), accelerator="cpu")
    assert not returned.is_set()
    release.set()


def test_closing_a_fit_ends_its_thread():
    ended = threading.Event()

    def endless():
        try:
            while True:
                time.sleep(0.01)
        finally:
            ended.set()

    steps = in_background(endless)
    assert next(steps) == {}
    steps.close()
    assert ended.wait(10)


def test_errors_notes_and_settings_cross_the_thread():
    def failing():
        note(f"assume_finite={sklearn.get_config()['assume_finite']}")
        raise ValueError("no fit")

    with collect_notes() as notes, sklearn.config_context(assume_finite=True):  # noqa: SIM117
        with pytest.raises(ValueError, match="no fit"):
            call_interruptibly(failing)
    assert notes == ["assume_finite=True"]


@pytest.mark.parametrize("build", [lambda: SVM(2), lambda: Estimator(make_pipeline(SVC()), 2)], ids=["svm", "pipeline"])
@pytest.mark.parametrize(("limit", "n_notes"), [(39, 1), (40, 0)])
def test_too_many_windows_are_noted_before_the_fit(build, limit, n_notes, monkeypatch):
    notes_at_start = []

    def fit(self, x, y, sample_weight=None, real=SVC.fit):
        notes_at_start.extend(notes)
        return real(self, x, y, sample_weight)

    monkeypatch.setattr(svm, "_MOST_WINDOWS", limit)
    monkeypatch.setattr(SVC, "fit", fit)
    with collect_notes() as notes:
        emonet.fit(build(), *problem(), accelerator="cpu")
    assert sum("model=logistic" in text for text in notes_at_start) == n_notes
