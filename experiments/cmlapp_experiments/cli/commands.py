"""The commands as one group, and what becomes of their errors and warnings."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

import cmlapp_gym
from cmlapp_experiments.cli import agents, data, experiments, solve, tasks
from cmlapp_gym import InputError, InputWarning
from cmlapp_gym.storage.safe_text import printable

_COMMANDS = (
    solve.solve,
    solve.dp,
    solve.adp,
    solve.bound,
    agents.evaluate,
    agents.diagnose,
    agents.train,
    experiments.compare,
    tasks.tasks,
    tasks.score,
    tasks.benchmark,
    experiments.study,
    experiments.sweep,
    data.simulate,
    data.fit,
)


@click.group(commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(cmlapp_gym.__version__, prog_name="cmlapp")
def cmlapp() -> None:
    """Decide what a shop should show, when customers favour top positions and popular products.

    MARKET is a preset (small, race, scarce, retail, musiclab, large, catalogues, unknown-quality, launch), a task's id,
    a TOML market file, or a catalogue: a table with the columns name, appeal and profit.

    \b
    Examples:
      cmlapp compare small --out report
      cmlapp solve products.csv --visibility 1,0.6,0.4
    """


def run(arguments: Sequence[str] | None) -> int:
    """Return the exit code: 2 for bad input and 130 for an interruption, neither with a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = _show_warning
        try:
            return cmlapp.main(arguments, "cmlapp", standalone_mode=False) or 0
        except click.ClickException as error:
            error.show()
            return error.exit_code
        except (InputError, OSError) as error:
            message, code = f"Error: {error}", 2
        except MemoryError:
            message, code = "Error: this needs more memory than is free. Try a smaller market or file.", 2
        except (click.Abort, KeyboardInterrupt) as error:
            if isinstance(error.__cause__, EOFError):  # click takes it for Ctrl-D, but we never ask for input
                raise error.__cause__ from None
            message, code = "Stopped.", 130
    click.echo(printable(message), err=True)
    return code


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(printable(f"Warning: {message}"), err=True)
