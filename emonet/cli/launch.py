"""Hand a command line to Hydra, and word its complaints as a user's mistakes."""

import hashlib
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import hydra
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from emonet.cli.sweep import Refusal, SweepWatch, raise_failures
from emonet.cli.task import Work, run_job
from emonet.config.composing import CONF, layout_of
from emonet.errors import InputError
from emonet.files import cache_folder, write_text

# Given as overrides, so that they also hold when a run's own config.yaml is the config.
_HYDRA_SETTINGS = (
    "hydra.run.dir=.",  # Hydra would otherwise write into `out` before it has been checked
    "hydra.output_subdir=null",
    "hydra.sweep.dir=${out}",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
    "++hydra.callbacks.watch._target_=emonet.cli.sweep.SweepWatch",
)
_PATHS = ("out", "data.path", "cache", "init", "checkpoint")
_WINDOWS_PATH = re.compile(r"([A-Za-z]:|\.\.?|\\)\\")  # a drive, this folder or its parent, or a server
_EXTRAS = {"launcher/joblib": "joblib", "launcher/submitit": "slurm", "sweeper/optuna": "optuna"}


def launch(work: Work, config: str, argv: Sequence[str]) -> None:
    """Do ``work`` on the config that ``argv`` composes. A leading ``config.yaml`` of a run repeats that run."""
    # Hydra takes overrides only in one unbroken row.
    overrides = [text for text in argv if text.startswith("~") or ("=" in text and not text.startswith("-"))]
    flags = [text for text in argv if text not in overrides]
    if flags and flags[0].endswith((".yaml", ".yml")):
        saved = Path(flags.pop(0)).resolve()
        if not saved.is_file():
            raise InputError(f"{saved}: no such file. Give the config.yaml of a run.")
        flags += ["--config-path", str(_set_apart(saved)), "--config-name", saved.name]
    overrides = [_quote_path(text) for text in overrides]
    if "--config-name" not in flags and "-cn" not in flags:
        overrides = implied_data(overrides) + overrides
    if any(text.startswith(("launcher=", "search=")) for text in overrides) and "--cfg" not in flags:
        flags.append("--multirun")

    def task(composed: DictConfig) -> float | None:
        try:
            return run_job(work, config, composed)
        except InputError as error:
            raise Refusal(str(error)) from error

    original = sys.argv
    sys.argv = [f"emonet {config}", *_HYDRA_SETTINGS, *overrides, *flags]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra prints errors itself, and exits with 1
    try:
        hydra.main(config_path=str(CONF), config_name=config, version_base="1.3")(task)()
    except Refusal as error:
        raise InputError(str(error)) from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise InputError(_explain(error, config)) from error
    finally:
        sys.argv = original
        SweepWatch.watches.close()
    raise_failures()


def _set_apart(saved: Path) -> Path:
    """Give a folder with this config. Beside it, Hydra would take a run's ``figures`` folder for a group of options."""
    if not (saved.parent / "figures").is_dir():
        return saved.parent
    text = saved.read_text(encoding="utf-8")
    # Not a temporary folder, since the jobs of a cluster read it later.
    folder = cache_folder() / "configs" / hashlib.sha256(text.encode()).hexdigest()[:16]
    write_text(folder / saved.name, text)
    return folder


def _quote_path(override: str) -> str:
    """Hydra's grammar has no room for the accents, brackets and backslashes of ordinary paths."""
    key, _, value = override.partition("=")
    is_path = key.lstrip("+") in _PATHS or _WINDOWS_PATH.match(value)
    has_special_characters = re.search(r"[^\w/.-]", value, re.ASCII)
    if not (is_path and has_special_characters):
        return override
    several = "," in value and key != "out" and not Path(value).exists()
    if value[0] in "'\"" or "${" in value or (several and re.search(r"""['"]|^\w*[(\[]""", value)):
        return override  # it is in Hydra's own syntax
    paths = [path.strip() for path in value.split(",")] if several else [value]
    expanded = map(os.path.expanduser, paths)  # Path would not keep the text as typed
    return f"{key}={','.join(QuotedString(path, Quote.single).with_quotes() for path in expanded)}"


def _unquoted(value: str) -> str:
    """Give a path as it was typed. Of a sweep's several, give the first."""
    if not value.startswith(("'", '"')):
        return value
    try:
        parsed = OverridesParser.create().parse_override(f"path={value}")
    except HydraException as error:
        raise InputError(f"data.path={value}: its quotes do not match.") from error
    if parsed.is_sweep_override():
        return str(next(parsed.sweep_iterator()).text)  # type: ignore[union-attr]
    return str(parsed.value())


def implied_data(overrides: Sequence[str]) -> list[str]:
    """Choose ``data=`` by looking at ``data.path``, if only the path is given."""
    given = dict(text.partition("=")[::2] for text in overrides)
    if "data" in given or "data.path" not in given:
        return []
    return [f"data={layout_of(Path(_unquoted(given['data.path'])))}"]


def _explain(error: Exception, config: str) -> str:
    for plugin, extra in _EXTRAS.items():
        if f"Could not find 'hydra/{plugin}" in str(error):
            return f"This needs an extra. In emonet's folder, run: pip install '.[{extra}]'"
    lines = str(error).partition("Config search path")[0].strip().splitlines()
    cause = " ".join(line.strip() for line in lines if line.strip() and "https://" not in line)
    return f"{cause}\nemonet {config} --help lists every setting."
