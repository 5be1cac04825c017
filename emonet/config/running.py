"""Carry out a request. ``emonet train`` and ``emonet.evaluate`` both end here."""

from collections.abc import Iterator
from contextlib import contextmanager

from emonet.config.experiment import build_experiment
from emonet.config.members import is_ensemble, suited_to, with_listed_members
from emonet.config.reading import read_training_study
from emonet.config.request import Request, repeatable
from emonet.notes import note
from emonet.progress import Progress
from emonet.report.console import printed_warnings, progress_bars
from emonet.runtime.resources import job_resources
from emonet.study.folder import RunFolder
from emonet.study.result import Result
from emonet.study.run import run_study


def run(request: Request) -> Result:
    """Read the study, build the experiment, and run it into the request's folder."""
    source = request.objects.get("data")
    with reporting(request) as (notes, progress):
        config = with_listed_members(request.config, request.folders)
        # Reading can take minutes, so wrong settings are refused first. But an ensemble's depend on the study.
        study = None
        if is_ensemble(config):
            study = read_training_study(config, source)
            config = suited_to(config, study, request.folders)
        folder = RunFolder(request.out, repeatable(config))
        with job_resources(config["trainer"], request.n_jobs) as (trainer, jobs_on_device):
            experiment = build_experiment(config | {"trainer": trainer}, request.objects, jobs_on_device)
            if study is None:
                study = read_training_study(config, source)
            return run_study(study, experiment, folder, progress, notes)


@contextmanager
def reporting(request: Request) -> Iterator[tuple[list[str], Progress]]:
    """Print notes and progress while a request is carried out. Yields the list that gathers the notes, and the bars."""
    with printed_warnings() as notes, progress_bars(live=request.n_jobs == 1) as progress:
        for text in request.notes:
            note(text)
        yield notes, progress
