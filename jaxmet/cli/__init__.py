"""Run the command line, and show its errors and warnings to the user."""

import sys
import warnings
from typing import NoReturn

import click

from jaxmet.cli.commands import jaxmet
from jaxmet.cli.options import SPELLINGS
from jaxmet.inputs.terms import spelt_as
from jaxmet.solver.setup import setup
from jaxmet.tracing import cache


def _say(kind: str, message: object) -> None:
    words = str(message).split()
    click.echo(f"{kind}: {' '.join(words)}", err=True)


def _fail(message: object, status: int) -> NoReturn:
    _say("error", message)
    sys.exit(status)


def run(arguments: list[str]) -> None:
    """Run a command. It exits with 2 for bad input, 1 if there is no answer, 130 after Ctrl-C."""
    said = set()

    def show(message: object, *details: object) -> None:
        if not cache.absorb(str(message)) and str(message) not in said:
            said.add(str(message))
            _say("warning", message)

    try:
        with spelt_as(SPELLINGS), warnings.catch_warnings(action="always", category=RuntimeWarning):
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
