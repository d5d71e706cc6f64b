"""Define `jaxmet paper`."""

import time
from functools import partial
from pathlib import Path

import click

import jaxmet as jm
from jaxmet.cli import files
from jaxmet.paper import CITATION

_HELP = f"""Redraw the paper's six figures into DIR, with their data, and test each of its claims.

The paper is {CITATION}.

\b
Examples:
  jaxmet paper figures
  jaxmet paper figures --format pdf
"""


@click.command(help=_HELP)
@click.argument("directory", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--format",
    "formats",
    type=click.Choice([suffix[1:] for suffix in files.PICTURES], case_sensitive=False),
    multiple=True,
    default=["png"],
    help="Of the figures. Repeatable.  [default: png]",
)
def paper(directory: Path, formats: tuple[str, ...]) -> None:
    from jaxmet.paper import plates
    from jaxmet.paper.experiments import EXPERIMENTS

    directory.mkdir(parents=True, exist_ok=True)
    stems = [directory / f"figure{number + 1}" for number in range(len(EXPERIMENTS))]
    for stem in stems:
        for kind in (*formats, "csv"):
            files.checked_path("DIR", f"{stem}.{kind}", (f".{kind}",))
    click.echo(CITATION)
    for number, (stem, experiment) in enumerate(zip(stems, EXPERIMENTS), 1):
        about, started = str(experiment.__doc__), time.perf_counter()
        click.echo(f"{stem}.{formats[0]}: {about}")
        plate = experiment()
        record: files.Record = {"jaxmet_version": jm.__version__, "experiment": about}
        for kind in formats:
            files.write_picture(stem.with_suffix(f".{kind}"), partial(plates.draw, plate), record)
        record |= {"format_version": files.FORMAT_VERSION}
        record |= {"paper": CITATION, "panels": plate.legend}
        files.write_table(stem.with_suffix(".csv"), plates.COLUMNS, plate.rows(), record)
        for claim in plate.claims:
            click.echo(f"  {claim}")
        seconds = time.perf_counter() - started
        click.echo(f"[{number}/{len(stems)}] written in {seconds:.1f} s", err=True)
