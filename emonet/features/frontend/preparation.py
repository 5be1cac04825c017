"""Settle what a front end leaves open until the study is known: the rate, the probes and the window."""

from collections.abc import Sequence
from dataclasses import replace

from emonet.data.study import Study, common_rate
from emonet.errors import InputError, listing
from emonet.features.base import Features
from emonet.features.entropy import DifferentialEntropy
from emonet.features.frontend.extraction import span_windows
from emonet.features.frontend.pipeline import Frontend
from emonet.features.joined import Joined
from emonet.features.preprocess import Preprocess
from emonet.features.stored import SuppliedFeatures
from emonet.features.windows import Windowing
from emonet.notes import note


def make_frontend(study: Study, preprocess: Preprocess, window: Windowing, features: Features) -> Frontend:
    if supplied := study.trials[0].supplied:
        if not isinstance(features, DifferentialEntropy | SuppliedFeatures) or set(features.bands) - set(
            supplied.bands
        ):
            raise InputError(
                f"{supplied.name} holds one value for each channel in the bands {listing(supplied.bands)}. "
                "Use features=stored with some of those, or read the signals with data.features=null."
            )
        note(f"Training on the supplied {supplied.name}. Such a decoder cannot predict from signals.")
        features = SuppliedFeatures(
            supplied.name, bands={b: supplied.bands[b] for b in features.bands or supplied.bands}
        )
        return Frontend(
            study.channels, common_rate(study), Preprocess(), Windowing(supplied.length), features, study.rename
        )
    if study.envelope and not getattr(features, "envelope", False):
        raise InputError(
            f"data.envelope is true, but {type(features).__name__} features need a raw signal. "
            "Use model=valence_tracker, or features=emg."
        )
    sfreq = preprocess.sfreq or common_rate(study)
    if features.timed and window.length is None:
        window = Windowing(_shortest(study, sfreq))
    longest = max(trial.unbroken for trial in study.trials)
    if window.length is None or longest + 0.5 / sfreq < window.length + (window.step or window.length):
        features = features.for_whole_trials()
    try:
        features = features.for_signal(study.channels, sfreq)
    except InputError as error:
        raise InputError(f"{study.name}: {error}") from error
    preprocess = features.preprocessing(with_probes(preprocess, study), sfreq)
    return Frontend(study.channels, sfreq, preprocess, window, features, study.rename)


def with_probes(preprocess: Preprocess, study: Study) -> Preprocess:
    """Spell out the reference "probe", and "auto", which is the same if the study has probes."""
    if preprocess.reference not in ("probe", "auto"):
        return preprocess
    if preprocess.reference == "probe" and not study.probes:
        raise InputError(
            f"preprocess.reference=probe, but {study.name} has no channel typed as intracranial. Find probes by "
            "their contacts' names with data.probes=true, or list them: '+data.probes={A:[A1,A2,A3]}'."
        )
    shared = {name for contacts in study.probes.values() if len(contacts) > 1 for name in contacts}
    if study.probes and (alone := [name for name in study.channels if name not in shared]):
        note(f"Not re-referenced, for lack of another contact on their probe: {listing(alone)}.")
    return replace(preprocess, reference=study.probes or None)


def _shortest(study: Study, sfreq: float) -> float:
    lengths = [round(trial.unbroken * sfreq) for trial in study.trials]
    if max(lengths) > min(lengths) + 1:
        note(
            f"Trials last {min(lengths) / sfreq:g} to {max(lengths) / sfreq:g} s. Each is cut into windows as long as "
            "the shortest, and its remainder is left out. window.length sets another length."
        )
    return min(lengths) / sfreq


def joined_frontend(study: Study, preprocess: Preprocess, window: Windowing, parts: Sequence[Features]) -> Frontend:
    """Give all ``parts`` the same windows, and the filters that any of them needs."""
    for part in parts:
        settled = make_frontend(study, preprocess, window, part)
        preprocess, window = settled.preprocess, settled.window
    own = [make_frontend(study, preprocess, window, part) for part in parts]
    # The first trial shows the shapes.
    tried = [
        span_windows(replace(each, preprocess=replace(preprocess, reject=None)), study.trials[0], None, "cpu").x
        for each in own
    ]
    centres = [list(each.features.centre(x).shape) for each, x in zip(own, tried, strict=True)]
    return replace(own[0], features=Joined([e.features for e in own], [list(x.shape[1:]) for x in tried], centres))
