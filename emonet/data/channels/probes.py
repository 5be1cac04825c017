"""Group intracranial contacts by the probe, strip or grid that carries them."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from emonet.data.channels.matching import IMPLANTED, channel_names
from emonet.data.channels.roles import role_of
from emonet.data.recording import Recording
from emonet.errors import InputError, as_list, listing, repeated
from emonet.notes import note

_CONTACT = re.compile(r"(?:(?:EEG|POL|SEEG) +)?(?P<probe>.*?\D)[ _.-]*\d+(?:[ _-]*(?:REF\d?|G\d))?", re.IGNORECASE)
_NOT_PROBES = re.compile(r"dc|trig|mkr|photic|pulse|osat|spo|sao|pr|bp|ref", re.IGNORECASE)
_FEWEST_CONTACTS = 3  # contacts, for untyped channels to count as a probe


def find_probes(recording: Recording, rename: Mapping[str, str], setting: Any) -> dict[str, list[str]]:
    """Map probes to their channels, as ``data.probes`` asks.

    ``None`` groups the channels that the file types as intracranial, by name. ``True`` takes untyped channels too.
    ``False`` finds nothing. A mapping lists the contacts of each probe.
    """
    spelled = [rename.get(source, source).strip() for source in recording.channels]
    names = dict(zip(spelled, channel_names(recording, rename), strict=True))
    if isinstance(setting, Mapping):
        return _listed_probes(setting, names, recording.name)
    if setting not in (None, True, False):
        raise InputError(f"data.probes is {setting!r}. Use null, true, false, or '+data.probes={{A:[A1,A2,A3]}}'.")
    if setting is False:
        return {}
    kinds = [recording.kinds.get(source) for source in recording.channels]
    typed = [name for name, kind in zip(spelled, kinds, strict=True) if kind in IMPLANTED]
    if typed or not setting:
        return _group_by_name(typed, names)

    untyped = [name for name, kind in zip(spelled, kinds, strict=True) if not kind and role_of(name) == "eeg"]
    probes = {}
    for probe, contacts in _group_by_name(untyped, names).items():
        if len(contacts) >= _FEWEST_CONTACTS and not _NOT_PROBES.fullmatch(probe):
            probes[probe] = contacts
    if not probes:
        raise InputError(
            f"{recording.name}: no probe can be told from the names {listing(recording.channels, 30)}. "
            "List the contacts with '+data.probes={A:[A1,A2,A3]}', or set data.probes=false."
        )
    sizes = [f"{probe} ({len(contacts)})" for probe, contacts in probes.items()]
    note(f"Probes by their contacts' names: {listing(sizes, 40)}.")
    return probes


def _group_by_name(contacts: Sequence[str], names: Mapping[str, str]) -> dict[str, list[str]]:
    """Group contacts by what precedes their number. ``names`` maps each to its name in the study."""
    probes = defaultdict(list)
    for contact in contacts:
        match = _CONTACT.fullmatch(contact)
        probe = match["probe"].rstrip(" _.-") if match else contact
        probes[probe].append(names[contact])
    return dict(probes)


def _listed_probes(setting: Mapping[Any, Any], names: Mapping[str, str], source: str) -> dict[str, list[str]]:
    """Check the user's own mapping of probes to contacts, and give the contacts their names in the study."""
    probes = {str(probe): [str(name) for name in as_list(contacts)] for probe, contacts in setting.items()}
    listed = [name for contacts in probes.values() for name in contacts]
    unknown = [name for name in listed if name not in names]
    if unknown:
        raise InputError(f"data.probes names {listing(unknown)}, which {source} lacks. It has {listing(names, 200)}.")
    duplicates = repeated(listed)
    if duplicates:
        raise InputError(f"data.probes lists {listing(duplicates)} more than once. Give each contact one probe.")
    return {probe: [names[name] for name in contacts] for probe, contacts in probes.items()}
