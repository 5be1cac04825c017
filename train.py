"""The same as ``emonet train``."""

import sys

from emonet.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
