"""`python -m jaxmet`."""

from jaxmet.cli import main

main()
