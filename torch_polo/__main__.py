"""Runs the command line as ``python -m torch_polo``."""

import sys

from torch_polo.cli import main

if __name__ == "__main__":
    sys.exit(main())
