"""Choose a study's channels, and find them by name in each recording."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from emonet.data.channels.montage import EARS, standard_name
from emonet.data.recording import Recording
from emonet.errors import InputError, listing
from emonet.notes import note

IMPLANTED = ("ecog", "seeg", "dbs")  # MNE's types


def channel_names(recording: Recording, rename: Mapping[str, str]) -> list[str]:
    """Give each channel's name after ``rename``, in its standard spelling where it has one."""
    names = [rename.get(name, name).strip() for name in recording.channels]
    if _is_lettered(names):
        return names
    return [standard_name(name) or name for name in names]


def _is_lettered(names: Sequence[str]) -> bool:
    """Tell a cap numbered A1-A32, B1-B32 and so on, or a probe T, whose C3 or T3 is not that of the 10-20 system."""
    return {"A3", "B3"} <= set(names) or {"T1", "T2", "T3", "T7"} <= set(names)


def scalp_channels(recording: Recording, rename: Mapping[str, str]) -> list[str]:
    """Give the channels that are known to lie on the scalp, by the names that ``channel_names`` gives."""
    names = channel_names(recording, rename)
    lettered = _is_lettered(names)
    chosen = []
    for source, name in zip(recording.channels, names, strict=True):
        # EDF calls every channel EEG, so a channel must also have a standard name or a position.
        standard = not lettered and standard_name(name) is not None
        on_scalp = name not in EARS if standard else source in recording.positions
        if on_scalp and source not in recording.kinds:
            chosen.append(name)
    return chosen


def default_channels(recordings: Sequence[Recording], rename: Mapping[str, str]) -> tuple[list[str], str]:
    """Give the channels that a study uses unless told otherwise, and what they are."""

    def of_kind(*kinds: str) -> list[str]:
        pairs = ((r, *pair) for r in recordings for pair in zip(r.channels, channel_names(r, rename), strict=True))
        return [name for recording, source, name in pairs if recording.kinds.get(source) in kinds]

    if implanted := of_kind(*IMPLANTED):
        return list(dict.fromkeys(implanted)), "intracranial EEG"
    if scalp := [name for recording in recordings for name in scalp_channels(recording, rename)]:
        return list(dict.fromkeys(scalp)), "scalp EEG"
    # An EMG channel beside EEG with unknown names is not what the study is about.
    unnamed = any(name not in recording.kinds for recording in recordings for name in recording.channels)
    return [] if unnamed else list(dict.fromkeys(of_kind("emg", "feature"))), "EMG"


def choose_channels(
    recordings: Sequence[Recording],
    picks: Sequence[str] | None,
    rename: Mapping[str, str],
    contacts: Sequence[str] = (),
) -> list[str]:
    """Give a study's channels: ``picks``, or else its sound ``contacts`` or defaults. Each recording needs them."""
    sources = list(dict.fromkeys(name for recording in recordings for name in recording.channels))
    if unknown := [name for name in rename if name not in sources]:
        raise InputError(
            f"data.rename names {listing(unknown)}, which no recording has. They have {listing(sources, 80)}."
        )
    if picks is None:
        wanted, family = (list(contacts), "on a probe") if contacts else default_channels(recordings, rename)
        bad = _bad_channels(recordings, rename, wanted)
        reason = f"not {family}"
    else:
        bad, reason = {}, "not in data.picks"
        given, own = [rename.get(name, name) for name in picks], channel_names(recordings[0], rename)
        wanted = [name if name in own else standard_name(name) or name for name in given]
    channels = [name for name in dict.fromkeys(wanted) if name not in bad]
    if not channels:
        raise InputError(
            f"{recordings[0].name} has no channel with a 10-05 name or a position: it has {listing(sources)}. "
            "Give standard names with '+data.rename={Ch1:Fp1,...}', or choose channels with data.picks. "
            "For intracranial contacts, set data.probes=true."
        )
    left_out: dict[str, None] = {}
    for recording in recordings:
        used = find_channels(
            recording,
            channels,
            rename,
            "List the channels that all files share in data.picks, or choose data.subjects.",
        )
        pairs = enumerate(zip(recording.channels, channel_names(recording, rename), strict=True))
        left_out |= {source: None for index, (source, name) in pairs if index not in used and name not in bad}
    if left_out:
        note(f"Left out as {reason}: {listing(left_out, 30)}.")
    return channels


def _bad_channels(recordings: Sequence[Recording], rename: Mapping[str, str], wanted: Sequence[str]) -> dict[str, str]:
    """Map each of ``wanted`` that is marked as bad to a recording that says so."""
    bad = {name: r.name for r in recordings for name in _marked_bad(r, rename) if name in wanted}
    marked = listing(f"{name} (in {source})" for name, source in bad.items())
    if bad and len(bad) == len(wanted):
        raise InputError(
            f"Every channel is marked as bad in some recording: {marked}. "
            "Choose fewer subjects with data.subjects, or choose channels with data.picks."
        )
    if bad:
        note(f"Left out of every recording as marked bad: {marked}. data.picks can keep them.")
    return bad


def _marked_bad(recording: Recording, rename: Mapping[str, str]) -> list[str]:
    if not recording.bads:
        return []
    pairs = zip(recording.channels, channel_names(recording, rename), strict=True)
    return [name for source, name in pairs if source in recording.bads]


def find_channels(
    recording: Recording,
    channels: Sequence[str],
    rename: Mapping[str, str],
    remedy: str = "Rename its channels if they go by other names, or train again with data.picks.",
) -> list[int]:
    """Give the index in ``recording`` of each of ``channels``."""
    names = channel_names(recording, rename)
    places = defaultdict(list)
    for index, name in enumerate(names):
        places[name].append(index)
    if missing := [name for name in channels if name not in places]:
        raise InputError(
            f"{recording.name} lacks {len(missing)} of the {len(channels)} channels needed: "
            f"{listing(missing, 80)}. {remedy}"
        )
    for name in channels:
        if len(places[name]) > 1:
            twins = [recording.channels[index] for index in places[name]]
            raise InputError(
                f"{recording.name}: the channels {listing(twins)} all stand for {name}. "
                "Rename all but one (data.rename does so in training)."
            )
    if bad := [name for name in _marked_bad(recording, rename) if name in channels]:
        note(f"{recording.name} marks {listing(bad)} as bad, and it is used all the same.")
    return [places[name][0] for name in channels]


def channel_positions(recording: Recording, rename: Mapping[str, str]) -> dict[str, list[float]]:
    """Give the positions that a recording holds, by the names that ``channel_names`` gives."""
    names = zip(recording.channels, channel_names(recording, rename), strict=True)
    return {name: list(recording.positions[source]) for source, name in names if source in recording.positions}
