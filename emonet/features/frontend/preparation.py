"""Settle what a front end leaves open until the study is known: the rate, the probes and the window."""

from collections.abc import Mapping
from dataclasses import replace

from emonet.data.channels.layout import scalp_directions
from emonet.data.channels.matching import non_eeg_channels
from emonet.data.study import Study, common_rate
from emonet.data.trial import Supplied
from emonet.errors import InputError, as_list, listing
from emonet.features.base import Features
from emonet.features.entropy import DifferentialEntropy
from emonet.features.frontend.pipeline import Extractor, Frontend
from emonet.features.frontend.supplied import suited_window
from emonet.features.preprocess import Preprocess
from emonet.features.stored import SuppliedFeatures
from emonet.features.windows import Windowing
from emonet.notes import note


def make_frontends(
    study: Study, preprocess: Preprocess, window: Windowing, features: Mapping[str, Features]
) -> dict[str, Frontend]:
    """Give each member of an experiment its front end. All get the same windows, and the filters that any needs."""
    if len(features) > 1:
        for kind in features.values():
            settled = make_frontend(study, preprocess, window, kind)
            preprocess, window = settled.preprocess, settled.window
    frontends = {name: make_frontend(study, preprocess, window, kind) for name, kind in features.items()}
    Extractor(list(frontends.values()))  # it refuses features that cannot be read together
    return frontends


def make_frontend(study: Study, preprocess: Preprocess, window: Windowing, features: Features) -> Frontend:
    supplied = study.trials[0].supplied
    if supplied:
        if preprocess.cleaning:
            raise InputError(
                f"{preprocess.cleaning.name} cleans signals, and {supplied.name} holds features. "
                "Leave out preprocess._target_, or read the signals with data.features=null."
            )
        return _supplied_frontend(study, supplied, window, features)
    if study.envelope and not getattr(features, "envelope", False):
        raise InputError(
            f"data.envelope is true, but {type(features).__name__} features need a raw signal. "
            "Use model=valence_tracker, or features=emg."
        )
    sfreq = preprocess.sfreq or common_rate(study)
    if features.timed and window.length is None:
        window = Windowing(_shortest(study, sfreq))
    if _is_one_window_a_trial(study, window, sfreq):
        features = features.for_whole_trials()
    try:
        features = features.for_signal(study.channels, sfreq)
    except InputError as error:
        raise InputError(f"{study.name}: {error}") from error
    preprocess = features.preprocessing(with_probes(preprocess, study), sfreq)
    scalp = {}
    if (preprocess.repair or preprocess.quality) and not (study.envelope or study.probes):
        recordings = list(dict.fromkeys(trial.recording for trial in study.trials))
        scalp = scalp_directions(recordings, study.channels, study.rename)
    return Frontend(study.channels, sfreq, preprocess, window, features, study.rename, scalp=scalp)


def _supplied_frontend(study: Study, supplied: Supplied, window: Windowing, features: Features) -> Frontend:
    if not isinstance(features, DifferentialEntropy | SuppliedFeatures) or set(features.bands) - set(supplied.bands):
        raise InputError(
            f"{supplied.name} holds one value for each channel in the bands {listing(supplied.bands)}. "
            "Use features=stored with some of those, or read the signals with data.features=null."
        )
    note(
        f"Training on the supplied {supplied.name}, to which preprocess does not apply. "
        "Such a decoder cannot predict from signals."
    )
    bands = {name: supplied.bands[name] for name in features.bands or supplied.bands}
    stored = SuppliedFeatures(supplied.name, bands=bands)
    window = suited_window(window, supplied)
    return Frontend(study.channels, common_rate(study), Preprocess.only(), window, stored, study.rename)


def _is_one_window_a_trial(study: Study, window: Windowing, sfreq: float) -> bool:
    if window.length is None:
        return True
    longest = max(trial.unbroken for trial in study.trials)
    return longest + 0.5 / sfreq < window.length + (window.step or window.length)


def with_probes(preprocess: Preprocess, study: Study) -> Preprocess:
    """Spell out the reference "probe", and "auto", which is the same if the study has probes.

    For any other reference, name the channels that it must leave alone.
    """
    if preprocess.reference not in ("probe", "auto"):
        return _with_unreferenced(preprocess, study)
    if preprocess.reference == "probe" and not study.probes:
        raise InputError(
            f"preprocess.reference=probe, but {study.name} has no channel typed as intracranial. Find probes by "
            "their contacts' names with data.probes=true, or list them: '+data.probes={A:[A1,A2,A3]}'."
        )
    shared = {name for contacts in study.probes.values() if len(contacts) > 1 for name in contacts}
    alone = [name for name in study.channels if name not in shared]
    if study.probes and alone:
        note(f"Not re-referenced, for lack of another contact on their probe: {listing(alone)}.")
    return replace(preprocess, reference=study.probes or None)


def _with_unreferenced(preprocess: Preprocess, study: Study) -> Preprocess:
    if preprocess.reference is None or isinstance(preprocess.reference, Mapping):
        return preprocess
    if preprocess.unreferenced is not None:
        unknown = [name for name in as_list(preprocess.unreferenced) if name not in study.channels]
        if unknown:
            raise InputError(
                f"preprocess.unreferenced names {listing(unknown)}. The channels in use are {listing(study.channels)}."
            )
        return preprocess
    recordings = list(dict.fromkeys(trial.recording for trial in study.trials))
    others = non_eeg_channels(recordings, study.channels, study.rename)
    if others == study.channels:
        if preprocess.reference == "average":
            raise InputError(
                f"preprocess.reference=average is the mean of the EEG, and none of {listing(others)} is EEG. "
                "Set it to null or, to average them all the same, set 'preprocess.unreferenced=[]'."
            )
        others = []
    if others:
        note(f"Not re-referenced, since they are not EEG: {listing(others)}. preprocess.unreferenced names others.")
    return replace(preprocess, unreferenced=others)


def _shortest(study: Study, sfreq: float) -> float:
    lengths = [round(trial.unbroken * sfreq) for trial in study.trials]
    if max(lengths) > min(lengths) + 1:
        note(
            f"Trials last {min(lengths) / sfreq:g} to {max(lengths) / sfreq:g} s. Each is cut into windows as long as "
            "the shortest, and its remainder is left out. window.length sets another length."
        )
    return min(lengths) / sfreq
