"""The ``emonet`` command. Each subcommand is imported only when it runs, so that help is instant."""

import argparse
import gc
import io
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from emonet import __version__
from emonet.config.imports import own_traceback
from emonet.errors import InputError, SweepFailed
from emonet.runtime.allocator import reuse_freed_memory

_COMMANDS = {
    "train": "train and evaluate a model; takes Hydra overrides, and -m sweeps",
    "predict": "classify the windows of recordings with a checkpoint",
    "live": "predict from a Lab Streaming Layer stream, or from a recording played in real time",
    "score": "score a checkpoint on another labelled study",
    "explain": "show which channels and bands a checkpoint uses",
    "inspect": "describe a recording, trial table, data set or checkpoint, and list its problems",
    "analyze": "run a study that trains no decoder, such as inter-subject correlation",
    "compare": "rank runs or a sweep, with intervals and paired tests",
    "export": "write a checkpoint as ONNX",
    "simulate": "write a small simulated study to practise on",
    "doctor": "list versions and devices, and try every model on them",
}


def spare_the_collector() -> None:
    """Run the garbage collector less often.

    Importing torch and Lightning makes a million lasting objects, and scanning them again and again costs seconds.
    """
    gc.set_threshold(50_000)


def _escape_unprintable() -> None:
    """Let a console with a narrow code page show a backslash escape for what it cannot print."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def program(argv: Sequence[str] | None = None) -> NoReturn:
    """The entry point of the ``emonet`` program: run a command, and exit with its code."""
    spare_the_collector()
    reuse_freed_memory()
    code = main(argv)
    gc.freeze()  # skips a slow last collection at exit
    sys.exit(code)


def _parse_command(arguments: Sequence[str]) -> str:
    """Give the subcommand that the first argument names. The subcommand parses the rest itself."""
    parser = argparse.ArgumentParser(
        prog="emonet",
        description="Decode emotion from EEG, intracranial EEG and facial EMG.",
        epilog="emonet COMMAND --help says more.",
    )
    parser.add_argument("--version", action="version", version=f"emonet {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser.parse_args(arguments[:1] or ["--help"]).command


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit code: 2 for bad input, 1 for a failed sweep or a bug in the user's code."""
    _escape_unprintable()
    arguments = list(sys.argv[1:] if argv is None else argv)
    try:
        if "-sc" in arguments or "--shell-completion" in arguments:
            import_module("emonet.cli.completion").complete(arguments, _COMMANDS)
        else:
            import_module(f"emonet.cli.{_parse_command(arguments)}").main(arguments[1:])
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except SweepFailed as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except BrokenPipeError:  # the reader, such as head, has seen enough
        return 0
    except Exception as error:
        users_frames = own_traceback(error)
        if users_frames:
            traceback.print_exception(type(error), error, users_frames, chain=False)
            return 1
        if not isinstance(error, OSError):
            raise
        print(f"error: {error}. Check the path, its permissions and the free space.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
