"""Find the logits among what a user's network returns."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from emonet.errors import InputError, listing


def find_logits(returned: Any, n_windows: int, n_outputs: int | None, chosen: int | str | None, name: str) -> Tensor:
    """Give the logits, shape (windows, outputs).

    Args:
        returned: A tensor, or a tuple, list, dict or object that holds some.
        n_windows: The size of the batch.
        n_outputs: The number of classes or ratings, if it is known.
        chosen: The position or the name of the logits, as in ``model.output``. Without it, they are the tensor that
            is called ``logits``, or else the only one of the right shape.
        name: The network's, for messages.
    """
    if isinstance(returned, Tensor):
        return _with_two_axes(returned, n_windows, n_outputs)
    tensors = {key: _with_two_axes(value, n_windows, n_outputs) for key, value in _tensors_in(returned).items()}
    shapes = listing(f"{key} of shape {tuple(value.shape)}" for key, value in tensors.items()) or "no tensor"
    if chosen is not None:
        if str(chosen) not in tensors:
            raise InputError(f"model.output is {chosen}, but {name} returns {shapes}.")
        return tensors[str(chosen)]
    if "logits" in tensors:
        return tensors["logits"]

    fitting: list[str] = []
    for key, value in tensors.items():
        is_repeated = any(value is tensors[other] for other in fitting)
        if value.is_floating_point() and value.shape == (n_windows, n_outputs) and not is_repeated:
            fitting.append(key)
    if len(fitting) == 1:
        return tensors[fitting[0]]
    if fitting:
        options = " or ".join(f"+model.output={key}" for key in fitting)
        raise InputError(f"{name} returns several tensors that could be its logits. Say which, with {options}.")
    raise InputError(
        f"{name} must return logits of shape ({n_windows} windows, {n_outputs} outputs); "
        f"got a {type(returned).__name__} with {shapes}. Let its constructor take n_classes."
    )


def _tensors_in(returned: Any) -> dict[str, Tensor]:
    """Give the tensors by position or name. Those of nested containers have dotted names, such as "1.0"."""
    parts: Mapping[Any, Any]
    if isinstance(returned, Mapping):
        parts = returned
    elif hasattr(returned, "_asdict"):  # a named tuple
        parts = returned._asdict()
    elif isinstance(returned, list | tuple):
        parts = dict(enumerate(returned))
    else:
        attributes = getattr(returned, "__dict__", {}) | {"logits": getattr(returned, "logits", None)}
        return {key: value for key, value in attributes.items() if isinstance(value, Tensor)}
    tensors = {}
    for key, part in parts.items():
        if isinstance(part, Tensor):
            tensors[str(key)] = part
            continue
        for inner_key, tensor in _tensors_in(part).items():
            tensors[f"{key}.{inner_key}"] = tensor
    return tensors


def _with_two_axes(outputs: Tensor, n_windows: int, n_outputs: int | None) -> Tensor:
    """Mend logits that have lost or gained an axis of length one. Any other tensor stays as it is."""
    if outputs.ndim == 2 or n_outputs is None:
        return outputs
    lengths = [length for length in outputs.shape if length != 1]
    if lengths == [length for length in (n_windows, n_outputs) if length != 1]:
        return outputs.reshape(n_windows, n_outputs)
    return outputs
