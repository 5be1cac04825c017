"""``emonet analyze``."""

from collections.abc import Sequence

from emonet.cli.launch import launch
from emonet.config.request import Request, repeatable


def main(argv: Sequence[str]) -> None:
    launch(_analyze, "analyze", argv)


def _analyze(request: Request) -> None:
    # Imported here, so that --help and a mistyped override need not wait for torch.
    from emonet.config.preprocess import build_preprocess
    from emonet.config.reading import read_study
    from emonet.config.running import reporting
    from emonet.config.settings import instantiate
    from emonet.data.fingerprint import digest, fingerprint
    from emonet.errors import InputError, check_count
    from emonet.report.reports import report_analysis
    from emonet.report.summary import print_summary
    from emonet.runtime.devices import usable_device
    from emonet.study.folder import RunFolder
    from emonet.study.provenance import provenance

    config = request.config
    folder = RunFolder(request.out, repeatable(config))
    device = usable_device(config["device"])
    check_count("seed", config["seed"], least=0)
    with reporting(request) as (notes, progress):
        analysis = instantiate("analysis", config["analysis"])
        preprocess = build_preprocess({"repair": False, "quality": False, **config["preprocess"]})
        if preprocess.repair or preprocess.quality:
            raise InputError("preprocess.repair and preprocess.quality serve decoders. An analysis takes neither.")
        data = config["data"]
        if not analysis.labelled:
            data = data | {"target": None}
        elif data["target"] is None:
            raise InputError("This analysis compares classes. Set data.target to their column, such as label.")
        study = read_study(data)
        findings = analysis(study, preprocess, config["seed"], device, progress)
        inputs = fingerprint(study.table.drop(columns="file"), map(digest, study.trials))
        results = findings.results | {"fingerprint": inputs} | provenance(study, notes, config["seed"])
        summary = analysis.summary(results)
        with folder.claim(inputs) as finished:
            if not finished:
                for name, table in findings.tables.items():
                    folder.write_table(name, table)
            results |= folder.identity
            report_analysis(request.out, summary, analysis.charts(findings), study, results, config)
            if not finished:
                folder.finish(results)
    print_summary(summary, request.out)
