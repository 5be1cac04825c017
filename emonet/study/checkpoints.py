"""Where a run keeps the decoder of each fold."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from emonet.evaluation.protocols import Fold
from emonet.inference.decoder import Decoder
from emonet.inference.loading import load


class Checkpoints:
    """A run scores the decoders that it loads from here, so its scores are those of what users will load.

    Args:
        folder: Holds a file for each fold. Without one, the decoders stay in memory.
        device: Where decoders are loaded to.
        allow: The user's code that they need.
    """

    def __init__(self, folder: Path | None, device: torch.device, allow: Sequence[Any] = ()) -> None:
        self._folder = folder
        self._device = device
        self._allow = allow
        self._in_memory: dict[str, Decoder] = {}

    def __contains__(self, fold: Fold) -> bool:
        if self._folder is None:
            return fold.stem in self._in_memory
        return (self._folder / f"{fold.stem}.ckpt").exists()

    def save(self, fold: Fold, decoder: Decoder) -> None:
        if self._folder is None:
            self._in_memory[fold.stem] = decoder
        else:
            decoder.save(self._folder / f"{fold.stem}.ckpt")

    def load(self, fold: Fold) -> Decoder:
        if self._folder is None:
            return self._in_memory[fold.stem].to(self._device)
        return load(self._folder / f"{fold.stem}.ckpt", self._device, allow=self._allow)
