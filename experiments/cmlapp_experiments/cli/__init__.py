"""The `cmlapp` command."""

import atexit
import gc
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click

import cmlapp_gym
from cmlapp_experiments.cli import agents, data, experiments, solvers
from cmlapp_gym import InputError, InputWarning
from cmlapp_gym.files.safe_text import printable

_COMMANDS = (
    solvers.solve,
    solvers.dp,
    solvers.bound,
    agents.evaluate,
    agents.train,
    experiments.compare,
    experiments.study,
    experiments.sweep,
    data.simulate,
    data.fit,
)


@click.group(commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(cmlapp_gym.__version__, prog_name="cmlapp")
def cmlapp() -> None:
    """Decide what a shop should show, when customers favour top positions and popular products.

    MARKET is a preset (small, retail, musiclab, large), a TOML market file, or a catalogue: a table with
    the columns name, appeal and profit.

    \b
    Examples:
      cmlapp compare small --out report
      cmlapp solve products.csv --visibility 1,0.6,0.4
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Bad input exits with 2, an interruption with 130, and neither shows a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = _show_warning
        try:
            sys.exit(cmlapp.main(arguments, "cmlapp", standalone_mode=False) or 0)
        except click.ClickException as error:
            error.show()
            sys.exit(error.exit_code)
        except (InputError, OSError) as error:
            _leave(f"Error: {error}", 2)
        except MemoryError:
            _leave("Error: this needs more memory than is free. Try a smaller market or file.", 2)
        except click.Abort:
            _leave("Stopped.", 130)


def program() -> NoReturn:
    """``main`` as a process. Collecting the many objects that numba's import leaves would only delay it."""
    gc.freeze()
    atexit.register(gc.freeze)
    main()


def _leave(message: str, code: int) -> NoReturn:
    click.echo(printable(message), err=True)
    sys.exit(code)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(printable(f"Warning: {message}"), err=True)
