"""``emonet train``."""

from collections.abc import Sequence

from emonet.cli.launch import launch
from emonet.config.request import Request


def main(argv: Sequence[str]) -> None:
    launch(_train, "train", argv)


def _train(request: Request) -> float | None:
    """Carry out one run. Sweepers get its validation score, never its test score."""
    # Imported here, so that --help and a mistyped override need not wait for torch.
    from emonet.config.running import run
    from emonet.report.scores import summarise_run
    from emonet.report.summary import print_summary

    results = run(request).scores
    print_summary(summarise_run(results), request.out)
    return results["validation_score"]
