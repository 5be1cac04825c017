"""Run the tutorial at full size and replace its figures: ``python docs/figures/redraw.py``.

It prints each command and its output. Compare them with the text of docs/tutorial.md.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

HERE = Path(__file__).parent
# The figures that the tutorial's commands write, and the width in pixels to which each is reduced.
WIDTHS = {
    "runs/logistic/figures/subjects.png": 660,
    "runs/logistic/figures/entropy.png": 800,
    "runs/sweep/comparison.png": 480,
    "timeline.png": 1000,
}


def main() -> None:
    tutorial = (HERE.parent / "tutorial.md").read_text(encoding="utf-8")
    with TemporaryDirectory() as folder:
        for command in re.findall(r"^    (emonet .*)", tutorial, re.MULTILINE):
            print(f"\n$ {command}", flush=True)
            subprocess.run([sys.executable, "-m", *shlex.split(command)], cwd=folder, check=True)
        for name in ("simulated/trials.csv", "simulated/truth.csv", "predictions.csv"):
            lines = Path(folder, name).read_text(encoding="utf-8").splitlines()
            print(f"\n{name}", *lines[:10], sep="\n")
        for name, width in WIDTHS.items():
            with Image.open(Path(folder, name)) as image:
                image.thumbnail((width, image.height), Image.Resampling.LANCZOS)
                small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)  # a third of the bytes
                small.save(HERE / Path(name).name, optimize=True)


if __name__ == "__main__":
    main()
