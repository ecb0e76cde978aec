"""The ``torch-polo`` command. Each subcommand is a module with a ``run`` function."""

from torch_polo.cli.dispatch import main

__all__ = ["main"]
