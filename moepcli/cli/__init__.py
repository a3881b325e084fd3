"""The command line: parse, call one job, print. Nothing here imports numpy."""

import click

from moepcli import __version__
from moepcli.cli.commands.faces import face_model
from moepcli.cli.commands.hsi import denoise_hsi
from moepcli.cli.commands.info import info
from moepcli.cli.commands.precompile import precompile
from moepcli.cli.commands.score import score
from moepcli.cli.commands.synth import synth
from moepcli.cli.commands.video import bgsub
from moepcli.cli.program import Program


@click.group("moepcli", cls=Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="moepcli", message="%(prog)s %(version)s")
def main() -> None:
    """Split cubes, faces and video into a low-rank signal and noise of unknown, mixed kind.

    \b
    Example:
      moepcli denoise-hsi scene.hdr -o out

    \b
    Shell completion (for zsh, use zsh_source):
      eval "$(_MOEPCLI_COMPLETE=bash_source moepcli)"
    """


for command in (denoise_hsi, face_model, bgsub, synth, info, score, precompile):
    main.add_command(command)
