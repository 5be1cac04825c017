import sys

from emonet.cli.main import main

sys.exit(main())
