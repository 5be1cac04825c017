"""What every analysis takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd
import torch

from emonet.data.study import Study
from emonet.display import Chart, Summary
from emonet.features.preprocess import Preprocess
from emonet.progress import Progress


@dataclass(frozen=True)
class Findings:
    """The content of results.json, and tables by the names of their files."""

    results: dict[str, Any]
    tables: dict[str, pd.DataFrame]


class Analysis(ABC):
    """A study that trains no decoder. A subclass's fields are the settings under ``analysis``."""

    labelled: ClassVar[bool] = True  # whether it compares the classes of ``data.target``

    @abstractmethod
    def __call__(
        self, study: Study, preprocess: Preprocess, seed: int, device: torch.device, progress: Progress
    ) -> Findings:
        """Run the analysis on a study."""

    @abstractmethod
    def summary(self, results: dict[str, Any]) -> Summary:
        """Turn the content of results.json into the text and tables of the console and the report."""

    @abstractmethod
    def charts(self, findings: Findings) -> Iterable[Chart]:
        """Say what the report draws."""
