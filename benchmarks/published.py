"""Which of braindecode's classifiers train as they are: ``python -m benchmarks.published [NAME ...]``.

Each takes one step on simulated signal, and predicts. That shows that it runs, not that it learns.
"""

import sys
import time
import warnings
from typing import Any

import numpy as np
from braindecode.models import util

import emonet

USUAL = {"channels": ["F3", "F4", "T7", "T8", "C3", "C4", "O1", "O2"], "sfreq": 200, "seconds": 4}
#: Networks that were written for other data.
OWN_DATA: dict[str, dict[str, Any]] = {
    "AttnSleep": {"channels": ["Cz"], "sfreq": 100, "seconds": 30},
    "SleepStagerBlanco2020": {"sfreq": 100, "seconds": 30, "channels": ["C3", "C4"]},
    "DeepSleepNet": {"sfreq": 100, "seconds": 30, "channels": ["Cz"]},
    "MVPFormer": {"sfreq": 100, "seconds": 20},
    "ZUNA": {"sfreq": 256, "seconds": 5},
    "USleep": {"sfreq": 128, "seconds": 30, "channels": ["C3", "C4"]},
}
#: Their constructors fetch a file from the internet.
NOT_TRIED = ("REVE", "STEEGFormer")


def try_classifier(source: type, channels: list[str], sfreq: int, seconds: float, **settings: Any) -> str:
    x = 20 * np.random.default_rng(0).standard_normal((4, len(channels), round(sfreq * seconds)))
    one_step = {"trainer__max_epochs": 1, "model__batch_size": 4, "validation__use": 0, "window__length": seconds}
    classifier = emonet.Classifier(
        source, sfreq=sfreq, ch_names=channels, unit="uV", features="raw", **one_step, **settings
    )
    try:
        probabilities = classifier.fit(x, [0, 1, 0, 1]).predict_proba(x[:1])
    except emonet.InputError as error:
        return f"refused: {error}"
    except Exception as error:
        return f"FAILED: {error!r}"
    return "trains" if np.isfinite(probabilities).all() else "FAILED: its predictions are not finite"


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore")
    models = util.models_dict | util.interpolated_models_dict
    names = names or sorted(set(models) - set(util.non_classification_models))
    n_trained = 0
    for name in names:
        if name in NOT_TRIED:
            print(f"{name}: not tried, since its constructor downloads a file")
            continue
        start = time.process_time()
        outcome = try_classifier(models[name], **(USUAL | OWN_DATA.get(name, {})))
        n_trained += outcome == "trains"
        print(f"{name} ({time.process_time() - start:.1f} s): {outcome}", flush=True)
    print(f"{n_trained} of {len(names)} train.")


if __name__ == "__main__":
    main(sys.argv[1:])
