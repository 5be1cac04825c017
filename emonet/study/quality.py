"""The quality of held-out windows, as the decoder that is tested on them judges it."""

from collections import Counter

import numpy as np
import pandas as pd

from emonet.errors import listing
from emonet.features.frontend.extraction import StudyWindows
from emonet.features.quality.profile import OK, Profile
from emonet.notes import note


def held_out_quality(profile: Profile, windows: StudyWindows, rows: np.ndarray) -> pd.Series:
    """Give the ``quality`` of each of ``rows``, and note the recordings that differ from training as a whole."""
    labels = pd.Series(OK, index=rows, dtype=object)
    if not windows.quality:
        return labels
    subjects = windows.table["subject"].to_numpy()
    files = windows.table["file"].to_numpy()
    for subject in dict.fromkeys(subjects[rows]):
        own_profile = profile
        if windows.is_adapted:  # the decoder is calibrated on all of the subject's windows
            own_profile = profile.adapted_to(windows.quality[subjects == subject])
        own = rows[subjects[rows] == subject]
        labels[own] = own_profile.labels(windows.quality[own], windows.frontend.measured_channels)

        for file in dict.fromkeys(files[own]):
            complaints = own_profile.complaints(windows.quality[own[files[own] == file]], windows.frontend.scalp)
            of_whole = [complaints[kind] for kind in ("gain", "reference") if kind in complaints]
            for complaint in of_whole:
                note(f"{file}: {complaint}")
            if of_whole:
                break  # one file for each subject is enough to show it
    return labels.astype(str)


def note_flagged(predictions: pd.DataFrame) -> None:
    """Count the held-out windows that are unlike the training data. Those that were repaired have their own note."""
    if "quality" not in predictions:
        return
    causes = Counter(text.partition(":")[0] for text in predictions["quality"])
    del causes[OK], causes["repaired"]
    if causes:
        note(
            f"{causes.total()} of {len(predictions)} held-out windows are unlike the training data: "
            f"{listing(f'{cause} ({count})' for cause, count in causes.most_common())}. They count in the score. "
            "The column quality of predictions.csv marks them."
        )
