"""``init=CHECKPOINT``: go on training a saved network on a new study."""

from dataclasses import replace
from pathlib import Path

from emonet.data.channels.matching import check_channels
from emonet.data.study import Study
from emonet.errors import InputError, listing
from emonet.features.frontend.pipeline import Frontend
from emonet.inference.decoder import Decoder
from emonet.inference.loading import load
from emonet.models.arguments import arguments
from emonet.models.base import Network
from emonet.notes import note
from emonet.own_code import is_ours
from emonet.study.experiment import Experiment, Member


def start_from(path: Path, study: Study, experiment: Experiment) -> tuple[Study, Experiment, Frontend]:
    """Give the study, the experiment and the front end of a run that starts from a checkpoint.

    The checkpoint decides what the network is and what it sees. The config decides how it goes on training.
    """
    (member,) = experiment.members
    own_class = None if is_ours(member.model.cls) else member.model.source
    decoder = load(path, allow=experiment.code, model_class=own_class)
    _check_model(path, decoder, member)
    _check_outputs(path, decoder, study)
    _check_adaptation(path, decoder, experiment.adapt)
    cleaning = experiment.preprocess.cleaning
    if cleaning and cleaning != decoder.frontend.preprocess.cleaning:
        raise InputError(
            f"init={path} was not trained with this preprocess._target_ and its settings. Make them match."
        )
    frontend = replace(decoder.frontend, rename=decoder.frontend.rename | study.rename)
    for recording in dict.fromkeys(trial.recording for trial in study.trials):
        check_channels(recording, decoder.channels, frontend.rename, frontend.rebuildable, f"init={path} needs them.")

    saved = decoder.branches[0]
    if member.context and (member.context, member.magnitudes) != (saved.context, saved.magnitudes):
        raise InputError(f"init={path} keeps its own context of {saved.context:g} s. Leave context and magnitudes out.")
    of_training = [*arguments(Network), "extras"]
    training = {name: value for name, value in member.model.settings.items() if name in of_training}
    # The size of the earlier study says nothing of this one.
    settings = {name: value for name, value in saved.spec.settings.items() if name != "n_training_windows"}
    member = replace(
        member,
        features=frontend.features,
        model=replace(saved.spec, settings=settings | training),
        per_band=decoder.per_band,
        context=saved.context,
        magnitudes=saved.magnitudes,
        start=decoder.members,
    )
    note(f"Starting from {path}, with its channels, preprocessing, windows, features, context and scaling.")
    study = replace(study, channels=decoder.channels, classes=decoder.classes, rename=frontend.rename)
    return study, replace(experiment, members=[member]), frontend


def _check_model(path: Path, decoder: Decoder, member: Member) -> None:
    model = decoder.members[0]
    if not isinstance(model, Network):
        raise InputError(
            f"init={path} holds {type(model).__name__}, which a solver fits from nothing. Only "
            "networks go on training. Put both sets of trials in one table, and use protocol=finetune."
        )
    saved = decoder.branches[0].spec
    if saved.cls is not member.model.cls:
        raise InputError(f"init={path} holds {saved.name}, not {member.model.name}. Set model to match.")


def _check_outputs(path: Path, decoder: Decoder, study: Study) -> None:
    if study.targets != decoder.targets:
        raise InputError(
            f"init={path} gives {listing(decoder.targets) or 'classes'}, and this run asks for "
            f"{listing(study.targets) or 'classes'}. Set task and data.target to match."
        )
    if set(study.classes) != set(decoder.classes):
        raise InputError(
            f"init={path} knows the classes {listing(decoder.classes)}, and {study.name} has "
            f"{listing(study.classes)}. Use the same names, and choose them with data.classes."
        )


def _check_adaptation(path: Path, decoder: Decoder, adapt: str) -> None:
    if decoder.adapt == "none" and adapt != "none":
        raise InputError(f"init={path} was trained without adaptation. Use adapt=none.")
    if adapt not in decoder.equivalent_adaptations:
        raise InputError(
            f"init={path} was trained with adaptation. "
            f"Use the same adapt: {' or '.join(decoder.equivalent_adaptations)}."
        )
