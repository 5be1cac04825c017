"""Which classes and functions are public."""

import emonet
import emonet.data

# Public functions return these or pass them to a user's code, but no package exports them.
HANDED_OVER = (
    "emonet.api.Result",
    "emonet.inference.decoder.Decoder",
    "emonet.inference.stream.Stream",
    "emonet.models.base.TrainingSet",
)


def public_names():
    """Give the dotted name of each."""
    names = [f"emonet.{name}" for name in emonet.__all__ if name not in ("features", "models")]
    for package in (emonet.data, emonet.features, emonet.models):
        names += [f"{package.__name__}.{name}" for name in package.__all__]
    return [*names, *HANDED_OVER]
