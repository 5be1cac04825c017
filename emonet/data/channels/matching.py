"""Choose a study's channels, and find them by name in each recording."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache

from emonet.data.channels.montage import EARS, standard_name
from emonet.data.recording import Recording
from emonet.errors import InputError, listing
from emonet.notes import note

IMPLANTED = ("ecog", "seeg", "dbs")  # MNE's types
_REMEDY = "Rename its channels if they go by other names, or train again with data.picks."
_FEWEST_FOR_REPAIR = 8  # scalp channels


def channel_names(recording: Recording, rename: Mapping[str, str]) -> list[str]:
    """Give each channel's name after ``rename``, in its standard spelling where it has one."""
    return list(_spelled(tuple(recording.channels), tuple(rename.items())))


@lru_cache(maxsize=64)
def _spelled(channels: tuple[str, ...], renamed: tuple[tuple[str, str], ...]) -> list[str]:
    rename = dict(renamed)
    names = [rename.get(name, name).strip() for name in channels]
    if _is_lettered(names):
        return names
    return [standard_name(name) or name for name in names]


def _name_pairs(recording: Recording, rename: Mapping[str, str]) -> list[tuple[str, str]]:
    """Pair each channel's name in its source with the one that ``channel_names`` gives."""
    return list(zip(recording.channels, channel_names(recording, rename), strict=True))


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


def non_eeg_channels(recordings: Sequence[Recording], channels: Sequence[str], rename: Mapping[str, str]) -> list[str]:
    """Give those of ``channels`` that are typed as something else, or are of unknown type among known scalp EEG."""
    typed = set()
    known = set(EARS)
    for recording in recordings:
        known.update(scalp_channels(recording, rename))
        for source, name in _name_pairs(recording, rename):
            if recording.kinds.get(source) in IMPLANTED:
                known.add(name)
            elif source in recording.kinds and standard_name(rename.get(source, "")) is None:
                typed.add(name)
            elif standard_name(name):
                known.add(name)
    unknown = set(channels) - known - typed
    if len(unknown) < len(known.intersection(channels)):
        typed |= unknown
    return [name for name in channels if name in typed]


def default_channels(recordings: Sequence[Recording], rename: Mapping[str, str]) -> tuple[list[str], str]:
    """Give the channels that a study uses by default, and the name of their family.

    Intracranial contacts come first, then scalp EEG, and then EMG.
    """

    def of_kind(*kinds: str) -> list[str]:
        names = []
        for recording in recordings:
            names += [name for source, name in _name_pairs(recording, rename) if recording.kinds.get(source) in kinds]
        return list(dict.fromkeys(names))

    implanted = of_kind(*IMPLANTED)
    if implanted:
        return implanted, "intracranial EEG"
    scalp = [name for recording in recordings for name in scalp_channels(recording, rename)]
    if scalp:
        return list(dict.fromkeys(scalp)), "scalp EEG"
    # An EMG channel beside EEG with unknown names is not what the study is about.
    has_unknown_eeg = any(name not in recording.kinds for recording in recordings for name in recording.channels)
    if has_unknown_eeg:
        return [], "EMG"
    return of_kind("emg", "feature"), "EMG"


def choose_channels(
    recordings: Sequence[Recording],
    picks: Sequence[str] | None,
    rename: Mapping[str, str],
    contacts: Sequence[str] = (),
    repair: bool = False,
) -> list[str]:
    """Choose the channels of a study, and check that every recording has them, or that repair can rebuild them.

    Args:
        recordings: All recordings of the study.
        picks: ``data.picks``. These are used even if they are marked as bad.
        rename: ``data.rename``, from names in the files to new ones.
        contacts: The intracranial contacts to use without ``picks``. Without either, ``default_channels`` decides.
        repair: Whether scalp channels will be rebuilt in the recordings that lack them or mark them as bad.

    Returns:
        The channels' names, as ``channel_names`` spells them.
    """
    sources = list(dict.fromkeys(name for recording in recordings for name in recording.channels))
    unknown = [name for name in rename if name not in sources]
    if unknown:
        raise InputError(
            f"data.rename names {listing(unknown)}, which no recording has. They have {listing(sources, 80)}."
        )
    if picks is None:
        if contacts:
            wanted = list(contacts)
            family = "on a probe"
        else:
            wanted, family = default_channels(recordings, rename)
        wanted_on_scalp = _rebuildable(recordings, wanted, rename) if repair else []
        bad = _mostly_unusable(recordings, rename, wanted_on_scalp)
        if not most_rebuilt(len(wanted_on_scalp) - len(bad)):
            wanted_on_scalp = []
        bad |= _bad_channels(recordings, rename, [name for name in wanted if name not in [*wanted_on_scalp, *bad]])
        reason = f"not {family}"
    else:
        wanted = _spelled_picks(picks, recordings[0], rename)
        bad = {}
        reason = "not in data.picks"
    channels = [name for name in dict.fromkeys(wanted) if name not in bad]
    if not channels:
        raise InputError(
            f"{recordings[0].name} has no channel with a 10-05 name or a position: it has {listing(sources)}. "
            "Give standard names with '+data.rename={Ch1:Fp1,...}', or choose channels with data.picks. "
            "For intracranial contacts, set data.probes=true."
        )
    left_out = []
    rebuildable = _rebuildable(recordings, channels, rename) if repair else []
    remedy = "List the channels that all files share in data.picks, or choose data.subjects."
    for recording in recordings:
        check_channels(recording, channels, rename, rebuildable, remedy)
        for source, name in _name_pairs(recording, rename):
            if name not in channels and name not in bad:
                left_out.append(source)
    if left_out:
        note(f"Left out as {reason}: {listing(dict.fromkeys(left_out), 30)}.")
    return channels


def most_rebuilt(n_scalp: int) -> int:
    """Give how many of that many scalp channels the others can stand in for: a quarter, or none of very few."""
    return n_scalp // 4 if n_scalp >= _FEWEST_FOR_REPAIR else 0


def _rebuildable(recordings: Sequence[Recording], channels: Sequence[str], rename: Mapping[str, str]) -> list[str]:
    on_scalp = {name for recording in recordings for name in scalp_channels(recording, rename)}
    names = [name for name in channels if name in on_scalp]
    return names if most_rebuilt(len(names)) else []


def _mostly_unusable(
    recordings: Sequence[Recording], rename: Mapping[str, str], wanted: Sequence[str]
) -> dict[str, str]:
    """Find the channels that would have to be rebuilt in most recordings, and so are not worth keeping."""
    counts: Counter[str] = Counter()
    for recording in recordings:
        usable = set(channel_names(recording, rename)) - set(_marked_bad(recording, rename))
        counts.update(name for name in wanted if name not in usable)
    found = {name: f"{count} of {len(recordings)}" for name, count in counts.items() if 2 * count > len(recordings)}
    if found:
        listed = listing(f"{name} ({count})" for name, count in found.items())
        note(f"Left out as absent or marked bad in most recordings: {listed}. data.picks can keep them.")
    return found


def unusable_channels(
    recording: Recording, rebuildable: Collection[str], rename: Mapping[str, str]
) -> tuple[list[str], list[str]]:
    """Give those of ``rebuildable`` that a recording lacks, and those that it marks as bad. Too many are refused."""
    if not rebuildable:
        return [], []
    present = set(channel_names(recording, rename))
    absent = [name for name in rebuildable if name not in present]
    marked = [name for name in _marked_bad(recording, rename) if name in rebuildable]
    most = most_rebuilt(len(rebuildable))
    if len(absent) + len(marked) > most:
        causes = []
        if absent:
            causes.append(f"lacks {len(absent)} of the {len(rebuildable)} channels needed: {listing(absent, 80)}")
        if marked:
            causes.append(f"marks {listing(marked, 80)} as bad")
        raise InputError(
            f"{recording.name} {', and '.join(causes)}. At most {most} can be rebuilt from the others. Rename its "
            "channels if they go by other names, leave the recording out, or train on fewer channels with data.picks."
        )
    return absent, marked


def check_channels(
    recording: Recording,
    channels: Sequence[str],
    rename: Mapping[str, str],
    rebuildable: Collection[str],
    remedy: str = _REMEDY,
) -> None:
    """Refuse a recording that lacks any of ``channels``, apart from a few that are ``rebuildable``."""
    absent, marked = unusable_channels(recording, rebuildable, rename)
    find_channels(recording, [name for name in channels if name not in absent + marked], rename, remedy)


def present_channels(recording: Recording, channels: Sequence[str], rename: Mapping[str, str]) -> list[int]:
    """Give the indices in ``recording`` of those of ``channels`` that it has."""
    names = channel_names(recording, rename)
    return [names.index(name) for name in channels if name in names]


def _spelled_picks(picks: Sequence[str], recording: Recording, rename: Mapping[str, str]) -> list[str]:
    """Spell ``picks`` as ``channel_names`` does, whether they were given by their old or their new names."""
    present = channel_names(recording, rename)
    spelled = []
    for pick in picks:
        name = rename.get(pick, pick)
        if name not in present:
            name = standard_name(name) or name
        spelled.append(name)
    return spelled


def _bad_channels(recordings: Sequence[Recording], rename: Mapping[str, str], wanted: Sequence[str]) -> dict[str, str]:
    """Map each of ``wanted`` that is marked as bad to a recording that says so."""
    bad = {}
    for recording in recordings:
        for name in _marked_bad(recording, rename):
            if name in wanted:
                bad[name] = recording.name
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
    return [name for source, name in _name_pairs(recording, rename) if source in recording.bads]


def find_channels(
    recording: Recording,
    channels: Sequence[str],
    rename: Mapping[str, str],
    remedy: str = _REMEDY,
) -> list[int]:
    """Give the index in ``recording`` of each of ``channels``. If any is missing, the error ends with ``remedy``."""
    names = channel_names(recording, rename)
    indices = defaultdict(list)
    for index, name in enumerate(names):
        indices[name].append(index)
    missing = [name for name in channels if name not in indices]
    if missing:
        raise InputError(
            f"{recording.name} lacks {len(missing)} of the {len(channels)} channels needed: "
            f"{listing(missing, 80)}. {remedy}"
        )
    for name in channels:
        if len(indices[name]) > 1:
            twins = [recording.channels[index] for index in indices[name]]
            raise InputError(
                f"{recording.name}: the channels {listing(twins)} all stand for {name}. "
                "Rename all but one (data.rename does so in training)."
            )
    bad = [name for name in _marked_bad(recording, rename) if name in channels]
    if bad:
        note(f"{recording.name} marks {listing(bad)} as bad, and it is used all the same.")
    return [indices[name][0] for name in channels]


def channel_positions(recording: Recording, rename: Mapping[str, str]) -> dict[str, list[float]]:
    """Give the positions that a recording holds, by the names that ``channel_names`` gives."""
    pairs = _name_pairs(recording, rename)
    return {name: list(recording.positions[source]) for source, name in pairs if source in recording.positions}
