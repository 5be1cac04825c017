"""The same as ``emonet train``."""

import sys

from emonet.cli.main import program

if __name__ == "__main__":
    program(["train", *sys.argv[1:]])
