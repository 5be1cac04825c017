"""Which trials a model's weights have learned from, as hashes of their signals.

The history is kept on every layer. So it follows weights that a user takes out of a decoder and into another model.
"""

from collections.abc import Iterable, Sequence

from torch import nn

History = Sequence[int] | None  # ``None`` if the weights come from a checkpoint too old to say

_ATTRIBUTE = "_emonet_trained_on"


def set_history(model: nn.Module, history: History) -> None:
    kept = None if history is None else tuple(history)
    for layer in model.modules():
        vars(layer)[_ATTRIBUTE] = kept


def copy_history(source: nn.Module, target: nn.Module) -> None:
    set_history(target, history_of([source]))


def history_of(models: Iterable[nn.Module]) -> list[int] | None:
    """Join the histories of all the layers of some models. It is empty for weights that emonet has not trained."""
    layers = [layer for model in models for layer in model.modules()]
    histories = {id(history): history for history in (vars(layer).get(_ATTRIBUTE, ()) for layer in layers)}
    if None in histories.values():
        return None
    return sorted({value for history in histories.values() for value in history})
