"""Call a user's function by its arguments' names, and name what it returns."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmet.results.labels import Dimension, Gridded
from jaxmet.tracing.inspection import derivatives_around
from jaxmet.tracing.values import Numbers


class NeedsNumbers(ValueError, TypeError):
    """The function asked for the value of a traced number."""


class Result(NamedTuple):
    """A sweep's function returns one or more of these."""

    name: str | None  # None for the only one, if it has no name of its own
    values: Numbers
    dimensions: tuple[Dimension, ...] = ()  # of its last axes, where it names them
    is_entry: bool = False  # whether it came from a dict


def _by_position(function: Callable[..., Any], point: dict[str, Any]) -> inspect.BoundArguments:
    """Bind the point by position, as JAX's derivatives need for the arguments they vary."""
    try:
        bound = inspect.signature(function).bind(**point)
    except TypeError as error:
        raise ValueError(f"sweep's axes do not fit its function's arguments: {error}.") from None
    parameters = list(bound.signature.parameters.values())
    for derivative in derivatives_around(function):
        for position in derivative.positions:
            for parameter in parameters[: position + 1]:
                bound.arguments.setdefault(parameter.name, parameter.default)
            name = parameters[position].name
            bound.arguments[name] = 1.0 * bound.arguments[name]  # there is no derivative in an int
    return bound


def _call(function: Callable[..., Any], point: dict[str, Any]) -> Any:
    """Call by keyword, or by position where the function is a derivative."""
    if not derivatives_around(function):
        try:
            return function(**point)
        except TypeError as error:  # as from a `partial` of a derivative
            if "positional argument" not in str(error):
                raise
    bound = _by_position(function, point)
    return function(*bound.args, **bound.kwargs)


def _result(name: str | None, value: Any) -> Result:
    """Return one output of the user's function as a labelled array, or refuse it."""
    if isinstance(value, Gridded):
        return Result(name, value.values, value.dimensions)
    try:
        return Result(name, jnp.asarray(value))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "sweep's function must return an array or a dict of arrays. Evaluate a Solution, as "
            "in solution(0.0) or solution.on(x=xs), and name the parts of a tuple in a dict; "
            f"got {type(value).__name__}."
        ) from error


def _parts(name: str | None, value: Any) -> list[Result]:
    """Return one result for each entry of a dict, or else a single one."""
    if isinstance(value, dict):
        return [_result(*pair)._replace(is_entry=True) for pair in value.items()]
    return [_result(name, value)]


def _slopes(value: Any, by: list[list[str] | str]) -> Iterator[tuple[list[str], Any]]:
    """Unpack one tuple for each derivative that was taken by several arguments."""
    if isinstance(value, Gridded):
        for names, values in _slopes(value.values, by):
            yield names, replace(value, values=values)
    elif not by:
        yield [], value
    else:
        pairs = [(by[0], value)] if isinstance(by[0], str) else zip(by[0], value)
        for name, part in pairs:
            yield from (([name, *names], slope) for names, slope in _slopes(part, by[1:]))


def _derivative_parts(function: Callable[..., Any], value: Any) -> list[Result]:
    """Name a derivative's parts after the function: `met` and `dmet_dlam`, or `u` for a lambda."""
    derivatives = derivatives_around(function)
    arguments = list(inspect.signature(function).parameters)
    name = getattr(inspect.unwrap(function), "__name__", "")
    name = name if name.isidentifier() else "u"
    by: list[list[str] | str] = []
    for derivative in derivatives[::-1]:
        names = [arguments[position] for position in derivative.positions]
        by.append(names if derivative.several else names[0])

    before, after = [], []
    if derivatives[0].with_value:
        plain, value = value
        if isinstance(plain, tuple):
            plain, after = plain[0], _parts("aux", plain[1])
        before = _parts(name if len(by) == 1 else "value", plain)
    elif isinstance(value, tuple) and _has_aux(value, by):
        value, after = value[0], _parts("aux", value[1])
    order, is_dict = "2" * (len(by) == 2), isinstance(value, dict)
    slopes = [
        _result(f"d{order}{of}_d{'_d'.join(names)}", part)._replace(is_entry=is_dict)
        for of, derivative_value in (value.items() if is_dict else [(name, value)])
        for names, part in _slopes(derivative_value, by)
    ]
    return before + slopes + after


def _has_aux(value: tuple[Any, ...], by: list[list[str] | str]) -> bool:
    """Return whether a tuple is (derivative, aux), which is nested deeper than a derivative."""
    if len(value) != 2 or isinstance(value[0], dict | Gridded):
        return len(value) == 2
    depth = 0
    while isinstance(value, tuple):
        value, depth = value[0], depth + 1
    return depth > sum(isinstance(names, list) for names in by)


def named_results(function: Callable[..., Any], point: dict[str, Any]) -> list[Result]:
    """Call the function at a point, and return its results with their names."""
    try:
        value = _call(function, point)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise NeedsNumbers(
            "sweep traces its function, so the swept numbers and the answers have no values in "
            "it. Drop float(…), .item() and np.array(…), and return solution(0.0) as it is; use "
            "jax.numpy for NumPy and math, and jnp.where for `if`."
        ) from error
    return (
        _derivative_parts(function, value) if derivatives_around(function) else _parts(None, value)
    )
