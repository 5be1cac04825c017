"""What each kind of damage costs on eegmat: ``python -m benchmarks.damage FOLDER``.

FOLDER holds a copy of the study for each kind, as ``../shared/faults/damage.py`` writes them, and one named ``clean``.
The recommended model is trained on that one, and each fold's checkpoint predicts its own test subjects in every copy.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import emonet
from emonet.notes import muted_notes


def score_copy(run: Path, copy: Path) -> dict[str, float | str]:
    """Give the mean balanced accuracy of the subjects, and what became of the windows."""
    held_out = pd.read_csv(run / "predictions.csv", dtype=str)
    tables = []
    for fold, rows in held_out.groupby("fold"):
        decoder = emonet.load(run / "checkpoints" / f"fold-{fold}.ckpt")
        for (file, subject, label), windows in rows.groupby(["file", "subject", "label"]):
            try:
                table = decoder.predict(copy / str(file))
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
    print(pd.DataFrame.from_dict(rows, orient="index").to_string())


if __name__ == "__main__":
    main()
