"""The methods paragraph of a report."""

import html
import re

import emonet
from emonet.report import papers
from tests.support import FEW_CHANNELS, TINY, train


def methods_of(run):
    page = (run.out / "report.html").read_text()
    return html.unescape(re.search(r"<h2>Methods</h2>(.*?)<h2>", page, re.S)[1])


def test_its_numbers_and_papers_are_those_of_the_run(tmp_path):
    settings = ("preprocess.sfreq=128", "preprocess.l_freq=2", "window.length=2", "window.step=1", "context=3")
    model = ("model=hcnn", "model.lr=[0.01,0.03]", "features.bands=[beta]", "adapt=standardize", "seed=7")
    run = train(tmp_path, *TINY, FEW_CHANNELS, *settings, *model)
    text = methods_of(run)
    for words in (
        "from 18 trials of 3 subjects in simulated data, with 8 channels",
        "analysed at 128 Hz, high-pass filtered at 2 Hz",
        "54 windows of 2 s, one every 1 s",
        "(Duan et al. 2013) at 14-30 Hz, averaged over the last 3 s",
        "test windows included",
        "held-out subjects, in 3 folds",
        "lr (among 0.01 and 0.03) and the number of epochs",
        f"emonet {emonet.__version__} with seed 7, on PyTorch {run.results['versions']['torch']}",
        "Li, Zhang and He 2016. Implementation of EEG",
    ):
        assert words in text
    assert "Yano" not in text


def test_it_names_each_member_and_claims_no_validation_that_was_not_done(tmp_path):
    members = "model.members=[tangent,'knn per_band=true']"
    run = train(tmp_path, *TINY, FEW_CHANNELS, "model=ensemble", members, "validation.use=0", "protocol=within_subject")
    text = methods_of(run)
    assert "2 members, with equal weights" in text
    assert "one model for each band" in text
    assert "models of its own, evaluated on held-out trials" in text
    assert "alidation" not in text


def test_every_model_has_a_phrase_and_every_citation_a_title():
    assert set(emonet.models.__all__) - set(papers.MODELS) == {"Ensemble", "GPFA", "Network", "Solved"}
    for table in (papers.MODELS, papers.FEATURES, papers.ALIGNMENTS, papers.DATA_SETS):
        for phrase in table.values():
            assert len(papers.cited_in(phrase)) == phrase.count("(")
    assert all(hasattr(emonet.data, name) for name in papers.DATA_SETS)
