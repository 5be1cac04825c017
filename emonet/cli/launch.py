"""Hand a command line to Hydra, and word its complaints as a user's mistakes."""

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

from emonet.cli.config_files import ConfigFile, open_config
from emonet.cli.sweep import Refusal, SweepWatch, raise_failures
from emonet.cli.task import Work, run_job
from emonet.config.composing import CONF, key_of, layout_of
from emonet.errors import InputError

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
_FOLDER_KEYS = {False: "hydra.run.dir", True: "hydra.sweep.dir"}  # by whether it is a sweep
_ONLY_PRINTING = {"-c", "--cfg", "-i", "--info", "-h", "--help", "--hydra-help"}
_EXTRAS = {"launcher/joblib": "joblib", "launcher/submitit": "slurm", "sweeper/optuna": "optuna"}


def launch(work: Work, config: str, argv: Sequence[str]) -> None:
    """Do ``work`` on the config that ``argv`` composes, from conf/``config``.yaml or from a leading YAML file."""
    arguments = _hydra_arguments(config, argv)

    def task(composed: DictConfig) -> float | None:
        try:
            return run_job(work, config, composed)
        except InputError as error:
            raise Refusal(str(error)) from error

    original = sys.argv
    sys.argv = [f"emonet {config}", *_HYDRA_SETTINGS, *arguments]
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


def _hydra_arguments(config: str, argv: Sequence[str]) -> list[str]:
    # Hydra takes overrides only in one unbroken row.
    typed = [text for text in argv if text.startswith("~") or ("=" in text and not text.startswith("-"))]
    flags = [text for text in argv if text not in typed]
    names = {flag.partition("=")[0] for flag in flags}
    if any(text.startswith(("launcher=", "search=")) for text in typed) and not names & _ONLY_PRINTING:
        flags.append("--multirun")
    is_sweep = "-m" in flags or "--multirun" in flags
    overrides = [_quote_path(text) for text in _with_out(typed, is_sweep)]

    if flags and flags[0].endswith((".yaml", ".yml")):
        file = open_config(Path(flags.pop(0)), config)
        return [*file.overrides, *_from_file(file, overrides, is_sweep), *overrides, *flags, *file.flags]
    if not names & {"--config-name", "-cn"}:
        overrides = implied_data(overrides) + overrides
    return [*overrides, *flags]


def _with_out(overrides: Sequence[str], is_sweep: bool) -> list[str]:
    """Take ``hydra.run.dir``, or in a sweep ``hydra.sweep.dir``, as another name for ``out``."""
    applies, other = _FOLDER_KEYS[is_sweep], _FOLDER_KEYS[not is_sweep]
    values = {key_of(text): text.partition("=")[2] for text in overrides}
    if applies in values and "out" in values:
        raise InputError(f"{applies} and out both name the folder. Give one of them.")
    if other in values and applies not in values:
        raise InputError(f"{other} does not apply to {'a sweep' if is_sweep else 'a single run'}. Use out=FOLDER.")
    kept = [text for text in overrides if key_of(text) not in _FOLDER_KEYS.values()]
    if applies not in values:
        return kept
    # Outside Hydra's own settings, those are reached through its resolver.
    return [*kept, f"out={values[applies].replace('${hydra.', '${hydra:')}"]


def _from_file(file: ConfigFile, overrides: Sequence[str], is_sweep: bool) -> list[str]:
    """Give the overrides that a user's file implies: its reader, and its folder if it names that as Hydra does."""
    implied = []
    typed = set(map(key_of, overrides))
    if not file.chooses_data and "data" not in typed:
        path = (file.content.get("data") or {}).get("path")
        if "data.path" in typed:
            implied += implied_data(overrides)
        elif path and "${" not in str(path):
            implied.append(f"data={layout_of(Path(str(path)).expanduser())}")
    hydra_settings = file.content.get("hydra") or {}
    folder = (hydra_settings.get("sweep" if is_sweep else "run") or {}).get("dir")
    if folder and "out" not in typed and "out" not in file.content:
        quoted = QuotedString(str(folder), Quote.single).with_quotes()
        implied += _with_out([f"{_FOLDER_KEYS[is_sweep]}={quoted}"], is_sweep)
    return implied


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
