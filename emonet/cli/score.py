"""``emonet score``."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from emonet.cli.flags import load_decoder
from emonet.cli.launch import launch
from emonet.config.request import Request, repeatable
from emonet.errors import InputError, check_count, check_number


def main(argv: Sequence[str]) -> None:
    # Code is allowed on the command line alone, never by a config.yaml that may have come with the checkpoint.
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--allow", action="append", default=[])
    parser.add_argument("--model-class")
    flags, rest = parser.parse_known_args(argv)
    if rest and _is_checkpoint(rest[0]):
        rest[0] = f"checkpoint={QuotedString(rest[0], Quote.single).with_quotes()}"
    launch(lambda request: _score(request, flags), "score", rest)


def _is_checkpoint(argument: str) -> bool:
    """Whether the first argument names a checkpoint, and is no flag, config or override."""
    if argument.startswith("-") or argument.endswith((".yaml", ".yml")):
        return False
    return "=" not in argument or Path(argument).exists()


def _score(request: Request, flags: argparse.Namespace) -> None:
    # Imported here, so that --help and a mistyped override need not wait for torch.
    from emonet.config.reading import read_dataset, read_study
    from emonet.config.running import reporting
    from emonet.config.settings import cache_of
    from emonet.report.scores import summarise_run
    from emonet.report.summary import print_summary
    from emonet.study.folder import RunFolder
    from emonet.study.transfer import channel_settings, decoder_windows, in_terms_of, score_checkpoint

    config = request.config
    folder = RunFolder(request.out, repeatable(config))
    path = Path(config["checkpoint"]).expanduser()
    data = config["data"]
    check_count("seed", config["seed"], least=0)
    if data["picks"] is not None or data["screen"]:
        raise InputError("The checkpoint decides the channels. Leave out data.picks and data.screen.")
    with reporting(request) as (notes, progress):
        decoder = load_decoder(path, flags.model_class, config["device"], flags.allow)
        if config["smooth"] is not None:
            check_number("smooth", config["smooth"], least=0)
            decoder.smooth = config["smooth"]
        dataset = read_dataset(data)
        data = data | channel_settings(decoder, dataset, data["rename"], data["subjects"])
        data["target"] = data["target"] or decoder.targets or "label"
        study = read_study(data, bool(decoder.targets), dataset, bool(decoder.frontend.rebuildable))
        study = in_terms_of(decoder, study, config["class_map"])
        windows, adapt = decoder_windows(decoder, study, config["adapt"], cache_of(config["cache"]), progress)
        results = score_checkpoint(path, decoder, windows, adapt, folder, notes)
    print_summary(summarise_run(results), request.out)
