"""Why an answer has failed, in words."""

from jaxmet.solver.status import About, Outcome

WARNING_LEVEL = 2e-2


STATIONARY, MODE = "stationary density", "decay mode"
_IF_ENDLESS = {
    STATIONARY: "there is no stationary law, as when the drift is too weak to bring paths back",
    MODE: "the rates are not separate, as when the drift is too weak to bring paths back",
}


def infinite(name: str) -> str:
    if name == STATIONARY:
        return (
            "This system has no stationary law: its mass gathers at the grid's reach, far out or "
            "at a wall that paths never reach. Add a drift that brings them back."
        )
    return (
        f"The {name} is infinite: it keeps growing with the grid's reach. Paths run off, or stay "
        "too long far out or at a wall that they never reach. Add a drift that brings them back, "
        "or ask for a survival or escape probability."
    )


def unsolved(name: str, may_be_endless: bool) -> str:
    if may_be_endless and name in _IF_ENDLESS:
        return f"the solve did not converge. Either {_IF_ENDLESS[name]}, or the grid is too coarse"
    or_infinite = "the answer is infinite or " if may_be_endless else ""
    return (
        "the linear solve did not converge. Either paths (almost) never leave, so that "
        f"{or_infinite}rounding swamps the exit rate, or the grid is far too coarse for the "
        "tempering or the drift"
    )


def impossible(may_be_endless: bool) -> str:
    or_infinite = "it is infinite, or grows too fast far out, or " if may_be_endless else ""
    return (
        f"{or_infinite}the grid is too coarse, and gave values that are impossible, such as "
        "negative ones"
    )


def in_a_sweep(outcome: int, about: About) -> str:
    """For a point that has had its last try."""
    remedy = " Try tol=, a larger n, or more noise." if about.tol is None else ""
    match outcome:
        case Outcome.TOO_COARSE:
            return f"tol={about.tol:g} is not met with {about.grid}, where refinement stops."
        case Outcome.ROUNDING:
            return f"rounding in float64 keeps the {about.name} from tol={about.tol:g}."
        case Outcome.IMPOSSIBLE:
            return f"no {about.name}: {impossible(about.may_be_endless)}.{remedy}"
        case Outcome.UNSOLVED if about.tol is not None and about.name not in _IF_ENDLESS:
            or_infinite = "is infinite or " if about.may_be_endless else ""
            return (
                f"the linear solve did not converge, with {about.grid} either. Paths (almost) "
                f"never leave: the exit time {or_infinite}lies beyond what rounding in float64 "
                "allows."
            )
        case Outcome.UNSOLVED:
            return f"{unsolved(about.name, about.may_be_endless)}.{remedy}"
        case Outcome.DIVERGES:
            return infinite(about.name)
    return about.checks[outcome - Outcome.INVALID]
