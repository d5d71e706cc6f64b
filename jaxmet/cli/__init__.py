"""The command line: its entry point, and how errors and warnings reach the user."""

import sys
import warnings
from typing import NoReturn

import click

from jaxmet.cli import advice
from jaxmet.cli.commands import jaxmet
from jaxmet.solver import cache
from jaxmet.solver.setup import setup


def _say(kind: str, message: object) -> None:
    words = advice.in_flags(str(message)).split()
    click.echo(f"{kind}: {' '.join(words)}", err=True)


def _fail(message: object, status: int) -> NoReturn:
    _say("error", message)
    sys.exit(status)


def run(arguments: list[str]) -> None:
    """The status is 2 for bad input, 1 where no answer was reached or written, 130 after Ctrl-C."""
    said = set()

    def show(message: object, *details: object) -> None:
        if not cache.absorb(str(message)) and str(message) not in said:
            said.add(str(message))
            _say("warning", message)

    try:
        with warnings.catch_warnings(action="always", category=RuntimeWarning):
            warnings.filterwarnings("always", "Error .* persistent compilation cache")
            warnings.showwarning = show  # type: ignore[assignment]
            jaxmet.main(arguments or ["--help"], prog_name="jaxmet", standalone_mode=False)
    except click.ClickException as error:
        _fail(error.format_message(), 2)
    except ValueError as error:
        _fail(error, 2)
    except click.Abort as abort:
        _fail(str(abort) or "interrupted", 130)
    except (RuntimeError, OSError, MemoryError) as error:
        _fail(str(error) or "out of memory", 1)


def main() -> None:
    setup()
    run(sys.argv[1:])
