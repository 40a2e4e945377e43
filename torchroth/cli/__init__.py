"""The Hydra command."""

from torchroth.cli.command import main

__all__ = ["main"]
