"""Paying for compilation at install time."""

from moepcli.jobs.precompile.rehearsal import precompile_command

__all__ = ["precompile_command"]
