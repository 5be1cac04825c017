"""Tab completion, by Hydra's own plugins: ``eval "$(emonet -sc install=bash)"``."""

import os
import sys
from collections.abc import Collection, Sequence

import hydra

from emonet.config.composing import CONF
from emonet.errors import InputError

_HYDRA_COMMANDS = ("train", "analyze", "score")
_REQUESTS = [f"{action}={shell}" for action in ("install", "uninstall", "query") for shell in ("bash", "zsh", "fish")]


def complete(arguments: Sequence[str], commands: Collection[str]) -> None:
    """Print the shell's script, or answer its query about the line in ``COMP_LINE``."""
    request = arguments[-1]
    if request not in _REQUESTS:
        raise InputError(
            'Switch tab completion on with: eval "$(emonet -sc install=bash)". It also knows zsh and fish.'
        )
    if not request.startswith("query"):
        _ask_hydra("train", request)
        return
    # Hydra knows no subcommands, so it gets the line without ours.
    _, _, line = os.environ.get("COMP_LINE", "").lstrip().partition(" ")
    command, space, settings = line.lstrip().partition(" ")
    if not space:
        separator = "\n" if request.endswith("fish") else " "
        print(separator.join(name for name in commands if name.startswith(command)))
    elif command in _HYDRA_COMMANDS:
        os.environ["COMP_LINE"] = f"emonet {settings}"
        _ask_hydra(command, request)


def _ask_hydra(config: str, request: str) -> None:
    original = sys.argv
    sys.argv = ["emonet", "--shell-completion", request]
    try:
        hydra.main(config_path=str(CONF), config_name=config, version_base="1.3")(lambda composed: None)()
    finally:
        sys.argv = original
