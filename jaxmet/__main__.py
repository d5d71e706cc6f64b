"""Run the command line as `python -m jaxmet`."""

from jaxmet.cli import main

main()
