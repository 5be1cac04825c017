"""What a channel or column holds, going by its name."""

import re
from collections.abc import Iterable
from functools import lru_cache

# The first match wins. "stim" marks events, and "label" names the state at each sample.
# A "part" says whose samples they are, or of which trial.
_ROLES = {
    "time": r"(eeg |original ?|unix |lsl )?time ?(stamps?)?( .*)?|t|times|seconds|secs?|ms|date ?(time)?",
    "counter": r"(eeg )?counter|(sample|packet|package|frame)s? ?(index|idx|num|number|no|id|counter)?|index|idx|"
    r"unnamed 0|",
    "label": r"labels?|class|emotion|condition|state",
    "part": r"(subject|subj|sub|participant|session|run|block|trial|epoch) ?(id|no|nr|num|number|index|idx)?",
    "rating": r"valence|arousal|dominance|liking|rating",
    "detail": r"(marker|trigger|event) ?(index|idx|count|counter|date|time|timestamp|onset|duration|latency)|"
    r"marker ?type|sampl(e|ing) rate",
    "stim": r"(eeg )?(marker|trigger|event|stimul|annotation).*|stim|sti ?\d*|trig|status",
    "eog": r".*eog.*|[hv]eo[lru]?",
    "ecg": r".*e[ck]g.*",
    "emg": r".*emg.*",
    "aux": r"(.* )?aux( .*|\d+)?",
    "misc": r"(acc|accel|accelerometer|acceleration|gyro|gyroscope|mag|magnetometer) ?[xyz\d]?( .*)?|[ag][xyz]|"
    r"(mot|cq|eq|pow|pm|hsi|ppg|delta|theta|alpha|beta|gamma|analog|digital|other)( .*|\d+)?|"
    r".*(quality|battery|interpolated|raw ?cq).*|not used.*|tick|head ?band ?on|elements|"
    r"gsr\d?|eda|resp|temp|temperature|sync",
}
_PATTERNS = {role: re.compile(pattern) for role, pattern in _ROLES.items()}

NOT_VOLTAGES = frozenset({"time", "counter", "label", "part", "rating", "detail", "stim", "misc"})


@lru_cache(maxsize=4096)
def role_of(name: str) -> str:
    """Give the first key of ``_ROLES`` whose pattern matches a channel's or column's name, or else "eeg"."""
    words = " ".join(re.findall(r"[^\W_]+", name.casefold()))
    for role, pattern in _PATTERNS.items():
        if pattern.fullmatch(words):
            return role
    return "eeg"


def part_named(name: str) -> str:
    """Give the trial table's name for a column whose role is "part"."""
    word = re.sub(r"[\W_]", "", name.casefold())
    for part in ("session", "run", "block", "trial", "epoch"):
        if word.startswith(part):
            return part
    return "subject"


def kind_of(role: str) -> str:
    """Give MNE's channel type for a role."""
    if role == "stim":
        return role
    if role == "aux" or role in NOT_VOLTAGES:
        return "misc"
    return role


def kinds_of(channels: Iterable[str]) -> dict[str, str]:
    """Give MNE's type for each channel whose name suggests something other than EEG."""
    return {name: kind_of(role_of(name)) for name in channels if role_of(name) != "eeg"}
