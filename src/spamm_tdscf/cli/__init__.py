"""The `spamm-tdscf` command: arguments, jobs, the console and the launcher."""

from spamm_tdscf.cli.command import main

__all__ = ["main"]
