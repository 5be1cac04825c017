"""What each kind of damage costs on eegmat: ``python -m benchmarks.damage FOLDER``.

FOLDER holds a copy of the study for each kind, as FIF files at 128 Hz, and one named ``clean``.
The recommended model is trained on that one, and each fold's checkpoint predicts its own test subjects in every copy.
Further kinds of damage are done to the clean copy here.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np
import pandas as pd

import emonet
from emonet.notes import muted_notes

Damage = Callable[[np.ndarray, int, np.random.Generator], None]  # changes (channels, times) in V, at a channel


def two_noisy(signal: np.ndarray, channel: int, rng: np.random.Generator) -> None:
    signal[[channel, channel - 5]] += rng.normal(0, 60e-6, (2, signal.shape[1]))


def four_noisy(signal: np.ndarray, channel: int, rng: np.random.Generator) -> None:
    signal[channel - np.arange(4)] += rng.normal(0, 60e-6, (4, signal.shape[1]))


def slightly_noisy(signal: np.ndarray, channel: int, rng: np.random.Generator) -> None:
    signal[channel] += rng.normal(0, 10e-6, signal.shape[1])


def noisy_from_halfway(signal: np.ndarray, channel: int, rng: np.random.Generator) -> None:
    second_half = signal[channel, signal.shape[1] // 2 :]
    second_half += rng.normal(0, 60e-6, len(second_half))


def railed(signal: np.ndarray, channel: int, rng: np.random.Generator) -> None:
    signal[channel] = signal[channel].clip(-6e-6, 6e-6)


def uncorrelated(signal: np.ndarray, channel: int, rng: np.random.Generator) -> None:
    signal[channel] = np.roll(signal[channel], signal.shape[1] // 4)


def reference_on_an_electrode(signal: np.ndarray, channel: int, rng: np.random.Generator) -> None:
    signal -= signal[channel].copy()


def gain_of_3(signal: np.ndarray, channel: int, rng: np.random.Generator) -> None:
    signal *= 3


FURTHER = (
    two_noisy,
    four_noisy,
    slightly_noisy,
    noisy_from_halfway,
    railed,
    uncorrelated,
    reference_on_an_electrode,
    gain_of_3,
)


def read(file: Path, subject: int, damage: Damage | None) -> mne.io.BaseRaw:
    """Read a recording. All of a subject's are damaged at the same channel, so that it says nothing of the label."""
    raw = mne.io.read_raw(file, verbose="error")
    if damage is None:
        return raw
    signal = raw.get_data()
    channel = int(np.random.default_rng(subject).integers(len(signal)))
    damage(signal, channel, np.random.default_rng(list(file.name.encode())))
    return mne.io.RawArray(signal, raw.info, verbose="error")


def score_copy(run: Path, copy: Path, damage: Damage | None = None) -> dict[str, float | str]:
    """Give the mean balanced accuracy of the subjects, and what became of the windows."""
    held_out = pd.read_csv(run / "predictions.csv", dtype=str)
    tables = []
    for fold, rows in held_out.groupby("fold"):
        decoder = emonet.load(run / "checkpoints" / f"fold-{fold}.ckpt")
        for (file, subject, label), windows in rows.groupby(["file", "subject", "label"]):
            try:
                table = decoder.predict(read(copy / str(file), int(str(subject)), damage))
            except emonet.InputError:
                return {"accuracy": "refused"}
            in_trial = table["onset"] <= windows["onset"].astype(float).max()
            tables.append(table[in_trial].assign(subject=subject, label=label))
    table = pd.concat(tables)
    quality = table["quality"] if "quality" in table else pd.Series("ok", table.index)
    is_repaired = quality.str.startswith("repaired")
    is_right = table["prediction"] == table["label"]
    return {
        "accuracy": round(is_right.groupby([table["subject"], table["label"]]).mean().mean(), 3),
        "repaired": round(is_repaired.mean(), 3),
        "flagged": round(((quality != "ok") & ~is_repaired).mean(), 3),
        "left out": round(1 - len(table) / len(held_out), 3),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("overrides", nargs="*", help="such as preprocess.repair=false")
    args = parser.parse_args()
    settings = ["window.length=2", "protocol.folds=4", "figures=false", *args.overrides]
    with TemporaryDirectory() as run, muted_notes():
        emonet.evaluate(args.folder / "clean" / "trials.csv", "ensemble", overrides=settings, out=run)
        copies = sorted(table.parent for table in args.folder.glob("*/trials.csv"))
        rows = {copy.name: score_copy(Path(run), copy) for copy in copies}
        for damage in FURTHER:
            rows[damage.__name__] = score_copy(Path(run), args.folder / "clean", damage)
    print(pd.DataFrame.from_dict(rows, orient="index").to_string())


if __name__ == "__main__":
    main()
