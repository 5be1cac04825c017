"""Hand a command line to Hydra, and word its complaints as a user's mistakes."""

import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from emonet.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package. A checkout has it alongside.
CONF = next(path for path in (_PACKAGE / "conf", _PACKAGE.parent / "conf") if (path / "train.yaml").is_file())


def launch(task: Callable[[DictConfig], Any], config: str, argv: Sequence[str]) -> None:
    """Run ``task`` on the config that ``argv`` composes. A leading ``config.yaml`` of a run repeats that run."""
    arguments = list(argv)
    if arguments and arguments[0].endswith((".yaml", ".yml")) and "=" not in arguments[0]:
        saved = Path(arguments.pop(0)).resolve()
        if not saved.is_file():
            raise InputError(f"{saved}: no such file. Give the config.yaml of a run.")
        arguments = ["--config-path", str(saved.parent), "--config-name", saved.name, *arguments]
    original, sys.argv = sys.argv, [f"emonet {config}", *_flags_first(arguments)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra prints errors itself, and exits with 1
    try:
        hydra.main(config_path=str(CONF), config_name=config, version_base="1.3")(task)()
    except (HydraException, OmegaConfBaseException) as error:
        lines = str(error).partition("Config search path")[0].strip().splitlines()
        cause = " ".join(line.strip() for line in lines if line.strip() and "https://" not in line)
        raise InputError(f"{cause}\nemonet {config} --help lists every setting.") from error
    finally:
        sys.argv = original


def _flags_first(arguments: Sequence[str]) -> list[str]:
    """Hydra takes overrides only in one unbroken row. Ours lead it, so that the user's own win."""
    overrides = [
        text for text in arguments if ("=" in text and not text.startswith("-")) or text.startswith("~")
    ]
    flags = [text for text in arguments if text not in overrides]
    # Hydra would otherwise write into `out` before it has been checked, or litter the working directory.
    ours = ["hydra.run.dir=.", "hydra.output_subdir=null", "hydra.sweep.dir=${out}"]
    ours += [f"hydra/{name}=none" for name in ("job_logging", "hydra_logging")]
    return [*ours, *overrides, *flags]
