"""`moepcli precompile`."""

import click

from moepcli.cli.console import Console

_COMMANDS = ("denoise-hsi", "face-model", "bgsub", "synth")


@click.command("precompile", short_help="Compile now, so that first runs are quick.")
@click.argument("commands", metavar="[COMMAND]...", nargs=-1, type=click.Choice(_COMMANDS))
@click.option("-q", "--quiet", is_flag=True, help="Print nothing but errors.")
def precompile(commands: tuple[str, ...], quiet: bool) -> None:
    """Compile for this machine what a first run would, by running on tiny generated inputs.

    COMMAND is denoise-hsi, face-model, bgsub or synth; by default all of them. Run it after each
    install or upgrade, as the user who installed: other users then read the result.

    \b
    Examples:
      moepcli precompile
      moepcli precompile denoise-hsi -q
    """
    from moepcli.jobs.precompile import precompile_command

    with Console(quiet=quiet, is_precompiling=True) as console:
        for command in dict.fromkeys(commands or _COMMANDS):
            console.begin(command)
            count = precompile_command(command, console.progress)
            console.pause()
            console.say(f"{command}: ready" + (f" (kernels compiled: {count})" if count else ""))
