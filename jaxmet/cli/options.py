"""The flags that `solve` and `sweep` share."""

from collections.abc import Callable
from typing import Any

import click

Flags = dict[str, Any]  # as click passes them
# The numbers that may be swept or differentiated.
PARAMETERS = ("alpha", "lam", "kappa", "beta", "lam_left", "scale", "diffusion")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _gradient_names(
    context: click.Context, option: click.Parameter, names: tuple[str, ...]
) -> tuple[str, ...]:
    """A flag's name may be in any case; a --param keeps its own."""
    is_flag = [name.lower().replace("-", "_") in PARAMETERS for name in names]
    return tuple(name.lower() if own else name for name, own in zip(names, is_flag))


def _choice(*names: str) -> click.Choice:
    return click.Choice(names, case_sensitive=False)


_OPTIONS = [
    click.option(
        "--alpha",
        metavar="A",
        help="Stability index, 0 < A <= 2. On a box: one, or one an axis.",
    ),
    click.option("--lam", "--lambda", "lam", metavar="L", help="Tempering rate.  [default: 0]"),
    click.option("--kappa", metavar="K", help="Strength of the jumps.  [default: 1]"),
    click.option("--beta", metavar="B", help="Skew, from -1 to 1.  [default: 0]"),
    click.option("--lam-left", metavar="L", help="Tempering of leftward jumps.  [default: --lam]"),
    click.option("--scale", metavar="S", help="SciPy's scale, for --noise stable."),
    click.option(
        "--noise",
        type=_choice("tempered", "stable", "cgmy", "isotropic", "none"),
        help="none has no jumps. All but isotropic are independent on each axis. cgmy reads C, "
        "G, M, Y from --kappa, --lam-left, --lam, --alpha.  [default: isotropic on a ball, else "
        "tempered]",
    ),
    click.option(
        "--normalization",
        type=_choice("tempered", "stable", "unit"),
        help="The constant C.  [default: tempered]",
    ),
    click.option(
        "--drift",
        metavar="F",
        help="A formula in x; 'fx, fy' in 2D; a single formula in r is radial.",
    ),
    click.option(
        "--diffusion", metavar="D", help="The d of d/2 u'': a formula, or a matrix 'a,b;b,c'."
    ),
    click.option(
        "--amplitude", metavar="F", help="A formula that multiplies the jumps; or one an axis."
    ),
    click.option(
        "--param",
        metavar="NAME=V",
        multiple=True,
        help="A number that formulas, --domain and --ball may use by name. Repeatable.",
    ),
    click.option(
        "--domain",
        metavar="A,B",
        help="An interval such as 0,inf, or a box 'a,b;c,d'.  [default: -1,1]",
    ),
    click.option(
        "--reflect",
        type=_choice("left", "right", "bottom", "top"),
        multiple=True,
        help="Make this wall of --domain stop paths; bottom and top are y's. Repeatable.",
    ),
    click.option("--ball", metavar="R", help="A ball of this radius instead."),
    click.option("--dim", type=int, help="The ball's dimension.  [default: 2]"),
    click.option(
        "--region",
        metavar="F",
        help="Keep the part of a 2D --domain where this holds, as in 'x+y<1'.",
    ),
    click.option(
        "--escape",
        metavar="A,B",
        multiple=True,
        help="Ask for the chance of landing here: 1,inf, or in 2D 'a,b;c,d' or an inequality. "
        "Repeatable.",
    ),
    click.option(
        "--moment", type=int, metavar="K", help="Ask for the K-th moment of the exit time."
    ),
    click.option(
        "--survival",
        metavar="TIMES",
        help="Ask for the chance of still being inside at these times.",
    ),
    click.option(
        "--density",
        metavar="START",
        help="Ask for the density at --times, from a point ('0.3', or 'x,y') or from a formula.",
    ),
    click.option("--stationary", is_flag=True, help="Ask for the density at late times."),
    click.option(
        "--exit-density",
        is_flag=True,
        help="Ask for the density of the exit time at --times; with --escape, of leaving there.",
    ),
    click.option(
        "--payoff",
        metavar="F",
        help="Ask for the expectation of this at --times. It takes --exterior and --killing.",
    ),
    click.option("--times", metavar="TIMES", help="Such as 0.5,1 or 0.01:4:200."),
    click.option("--modes", type=int, metavar="K", help="Ask for the K slowest modes and rates."),
    click.option(
        "--source", metavar="F", help="Solve (L - killing)u = -source with u = exterior outside."
    ),
    click.option("--exterior", metavar="F", help="See --source."),
    click.option("--killing", metavar="F", help="See --source."),
    click.option(
        "--points",
        "--at",
        "points",
        metavar="X",
        help="Where to report: '0,0.5' or -1:1:11; 'x,y;x,y' in 2D.",
    ),
    click.option(
        "--method", type=_choice("toeplitz", "graded"), help="[default: toeplitz, where it applies]"
    ),
    click.option("--n", "-n", "n", type=int, help="Cells (toeplitz) or nodes (graded) an axis."),
    click.option(
        "--as-printed", is_flag=True, help="The paper's scheme with only its signs mended."
    ),
    click.option("--no-extrapolate", is_flag=True, help="The uniform scheme's own values."),
    click.option(
        "--focus",
        metavar="X,W",
        multiple=True,
        help="Crowd graded nodes within W of X. Repeatable.",
    ),
    click.option(
        "--gradient",
        metavar="NAME",
        multiple=True,
        callback=_gradient_names,
        help="Also report the derivative in alpha, lam, kappa, beta, lam-left, scale, diffusion or "
        "a --param. Repeatable.",
    ),
    click.option(
        "--tol", type=float, help="Refine until the estimated relative error is below this."
    ),
    click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table."),
    click.option("--output", metavar="FILE", help="Write the data to a .csv or .nc file."),
    click.option("--plot", metavar="FILE", help="Draw the result to a .png, .pdf or .svg file."),
    click.option("--levels", metavar="N", help="A map's contour lines: how many, or their values."),
]


def problem_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
