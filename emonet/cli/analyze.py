"""``emonet analyze``."""

from collections.abc import Sequence
from functools import partial

from emonet.cli.launch import launch
from emonet.cli.task import Request


def main(argv: Sequence[str]) -> None:
    launch(_analyze, "analyze", argv)


def _analyze(request: Request) -> None:
    # Imported here, so that --help and a mistyped override need not wait for torch.
    from emonet.config.settings import build_study, instantiate, noting, run_folder
    from emonet.data.fingerprint import digest, fingerprint
    from emonet.errors import InputError, check_count
    from emonet.features.preprocess import Preprocess
    from emonet.report.reports import report_analysis
    from emonet.report.summary import print_summary
    from emonet.runtime.devices import usable_device
    from emonet.study.provenance import provenance

    config, folder, device = request.config, run_folder(request), usable_device(request.config["device"])
    check_count("seed", config["seed"], least=0)
    with noting(request) as (notes, progress):
        analysis, preprocess = (
            instantiate("analysis", config["analysis"]),
            instantiate("preprocess", config["preprocess"], Preprocess),
        )
        if analysis.labelled and config["data"]["target"] is None:
            raise InputError("This analysis compares classes. Set data.target to their column, such as label.")
        study = build_study(config["data"] | ({} if analysis.labelled else {"target": None}))
        findings = analysis(study, preprocess, config["seed"], device, progress)
        identity = fingerprint(study.table.drop(columns="file"), map(digest, study.trials))
        results = findings.results | {"fingerprint": identity} | provenance(study, notes, config["seed"])
        summary = analysis.summary(results)
        report = partial(report_analysis, request.out, summary, analysis.charts(findings), study, results, config)
        with folder.claim(identity) as finished:
            if finished:
                report()
            else:
                folder.finish(findings.tables, results, report)
    print_summary(summary, request.out)
