"""Parse formulas as people type them, against a whitelist. Nothing is passed to `eval`."""

import ast
import keyword
import operator
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import zip_longest
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from jaxmet.tracing.values import Numbers

MOST_CHARACTERS = 1000
_SPELLINGS = {"−": "-", "–": "-", "×": "*", "·": "*", "π": "pi"}
_SPELLINGS |= {"²": "^2", "³": "^3", "≤": "<=", "≥": ">="}
_OPERATORS = {".^": "**", "^": "**", ".*": "*", "./": "/"}
_OPERATORS |= {"&&": "and", "&": "and", "||": "or", "|": "or"}
_TOKEN = re.compile(
    r"\s*(?:(\d+(?:\.\d*)?(?:e[+-]?\d+)?|\.\d+(?:e[+-]?\d+)?)|([^\W\d]\w*)|(\*\*|\.[*/^]|[<>]=|&&|\|\||\S))"
)
# The sign of a test. What follows may be a cell's text, such as 2-back, so it is one token.
_EQUALITY = re.compile(
    r"""((?<![<>])==?|[!~]=|≠)\s*"""
    r"""('[^']*'|"[^"]*"|[^()&|,'"<>=]+?(?=\s*(?:$|[)&|,])|\s+(?:and|or)\b))?""",
    re.IGNORECASE,
)
_CONSTANTS = {"pi": np.pi, "e": np.e, "inf": np.inf}
_UNARY = "sin cos tan sinh cosh tanh arcsin arccos arctan exp log log10 sqrt abs sign floor ceil"
_FUNCTIONS = {name: (name, 1) for name in _UNARY.split()} | {
    "asin": ("arcsin", 1),
    "acos": ("arccos", 1),
    "atan": ("arctan", 1),
    "ln": ("log", 1),
    "min": ("minimum", 2),
    "max": ("maximum", 2),
    "where": ("where", 3),
}
RESERVED = (*_CONSTANTS, *_FUNCTIONS)
_BINARY: dict[type, Callable[[Numbers, Numbers], Numbers]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}

# A function of the variables' values and the array module.
Term = Callable[[dict[str, Numbers], ModuleType], Numbers]


@dataclass(frozen=True)
class Formula:
    """A formula has comma-separated terms. A comparison gives 1 or 0."""

    terms: tuple[Term, ...]
    variables: frozenset[str]

    def __call__(self, **values: Numbers) -> list[Numbers]:
        xp = np if all(isinstance(v, np.ndarray | np.generic) for v in values.values()) else jnp
        with np.errstate(all="ignore"):
            return [term(values, xp) for term in self.terms]


def _tokens(text: str, has_tests: bool) -> Iterator[tuple[str, str, str]]:
    """Yield each token as a number, a name or a symbol. The other two are empty."""
    pieces = iter(_EQUALITY.split(text) if has_tests else [text])
    for arithmetic, sign, value in zip_longest(pieces, pieces, pieces):
        if strange := re.search(r"[#'\"\\@=]", re.sub("[<>]=", "", arithmetic)):
            raise ValueError(f"{strange[0]!r} has no meaning in a formula")
        yield from _TOKEN.findall(arithmetic.translate(str.maketrans(_SPELLINGS)).casefold())
        if sign:
            yield "", "", "==" if sign[0] == "=" else "!="
        if value:
            yield "", "", repr(value)


def _as_python(text: str, variables: tuple[str, ...] | None) -> str:
    """Rewrite a formula in Python's syntax, with each implied product made explicit.

    Without `variables` it may have any names, and tests for equality.
    """
    words: list[str] = []
    ends_a_value = False
    for number, name, symbol in _tokens(text, variables is None):
        if variables is None:
            name += "_" * (keyword.iskeyword(name) and name not in ("and", "or"))
        elif name and name not in (*variables, *_CONSTANTS, *_FUNCTIONS, "and", "or"):
            allowed = f"the variables are {', '.join(variables)}"
            allowed = allowed if variables else "it must be a number"
            raise ValueError(
                f"unknown name {name!r}; {allowed}, and the functions are {', '.join(_FUNCTIONS)}"
            )
        word = repr(min(float(number), 1e308)) if number else name or _OPERATORS.get(symbol, symbol)
        is_value = bool(number) or (bool(name) and name not in ("and", "or"))
        if ends_a_value and (is_value or word == "("):
            if number or _divides(words):
                raise ValueError(f"it is unclear what multiplies {word!r}; write * and parentheses")
            words.append("*")
        words.append(word)
        ends_a_value = word == ")" or (is_value and name not in _FUNCTIONS)
    return " ".join(words)


def _divides(words: list[str]) -> bool:
    """Return whether the last value ends a divisor (1/2x, 1/x^2x) or an exponent (e^2x)."""
    before = _before_last_value(words)
    is_exponent = before[-1:] == ["**"] and words[-1] != ")"
    if is_exponent and before[-2:-1] not in (["x"], ["y"], ["z"], ["r"], ["t"]):
        return True
    while before[-1:] == ["**"]:
        before = _before_last_value(before[:-1])
    return before[-1:] == ["/"]


def _before_last_value(words: list[str]) -> list[str]:
    """Return the words without the last number, name, call or parenthesis, and its signs."""
    rest, depth = list(words), 0
    while rest:
        word = rest.pop()
        depth += (word == ")") - (word == "(")
        if depth <= 0:
            break
    if rest and rest[-1] in _FUNCTIONS:
        rest.pop()
    # A binary sign follows a value, which is neither / nor **.
    while rest and rest[-1] in ("-", "+"):
        rest.pop()
    return rest


def _term(node: ast.expr) -> Term:
    """Turn a syntax tree into a function, or refuse it if it is not plain arithmetic."""
    match node:
        case ast.Constant(value=float(value)):
            return lambda env, xp: np.array(value)
        case ast.Name(id=name) if name not in _FUNCTIONS:
            return lambda env, xp: env[name] if name in env else np.array(_CONSTANTS[name])
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op):
            operand, sign = _term(node.operand), -1 if isinstance(op, ast.USub) else 1
            return lambda env, xp: sign * operand(env, xp)
        case ast.BinOp(op=binary) if type(binary) in _BINARY:
            left, right = _term(node.left), _term(node.right)
            return lambda env, xp: _BINARY[type(binary)](left(env, xp), right(env, xp))
        case ast.Compare(ops=ops) if all(type(op) in _BINARY for op in ops):
            sides = [_term(side) for side in (node.left, *node.comparators)]
            tests = list(zip((_BINARY[type(op)] for op in ops), sides, sides[1:]))
            return lambda env, xp: (
                1.0 * reduce(operator.and_, (test(a(env, xp), b(env, xp)) for test, a, b in tests))
            )
        case ast.BoolOp(op=joining):
            parts = list(map(_term, node.values))
            join = operator.and_ if isinstance(joining, ast.And) else operator.or_
            return lambda env, xp: 1.0 * reduce(join, (part(env, xp) != 0 for part in parts))
        case ast.Call(func=ast.Name(id=name), keywords=[]) if name in _FUNCTIONS:
            (function, count), arguments = _FUNCTIONS[name], list(map(_term, node.args))
            if len(arguments) != count:
                raise ValueError(f"{name} takes {count} argument(s)")
            return lambda env, xp: getattr(xp, function)(*(term(env, xp) for term in arguments))
    raise ValueError(f"{ast.unparse(node)!r} is not arithmetic that a formula may use")


@contextmanager
def _syntax_tree(flag: str, text: str, variables: tuple[str, ...] | None) -> Iterator[ast.expr]:
    """Yield a formula's tree. An error in it, or in the block, names the flag and its text."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"{flag} may have at most {MOST_CHARACTERS} characters; got {len(text)}.")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(_as_python(text, variables), mode="eval").body
        yield tree
    except ValueError as error:
        raise ValueError(f"Cannot read {flag} {text!r}: {str(error).rstrip('.')}.") from None
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            f"Cannot read {flag} {text!r}: check its operators and parentheses (write sin(x) and "
            "abs(x))."
        ) from None


def with_tests_named(flag: str, text: str, name: Callable[[str, str, bool], str]) -> str:
    """Replace each a == b in a formula by name(a, b, True), and a != b by name(a, b, False)."""

    class Naming(ast.NodeTransformer):
        def visit_Compare(self, node: ast.Compare) -> ast.AST:
            match self.generic_visit(node):
                case ast.Compare(left, [ast.Eq() | ast.NotEq() as sign], [right]):
                    value = right.value if isinstance(right, ast.Constant) else ast.unparse(right)
                    return ast.Name(name(ast.unparse(left), str(value), isinstance(sign, ast.Eq)))
            if any(isinstance(sign, ast.Eq | ast.NotEq) for sign in node.ops):
                raise ValueError("a test has two sides. Join several with & or |")
            return node

    if not _EQUALITY.search(text):
        return text
    with _syntax_tree(flag, text, None) as tree:
        return ast.unparse(Naming().visit(tree))


def parse(flag: str, text: str, variables: tuple[str, ...] = ()) -> Formula:
    """Read the text of a flag as a formula in these variables, or say what is wrong with it."""
    with _syntax_tree(flag, text, variables) as tree:
        terms = tuple(map(_term, tree.elts if isinstance(tree, ast.Tuple | ast.List) else [tree]))
        if not terms:
            raise ValueError("it is empty")
    names = frozenset(node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
    return Formula(terms, names & set(variables))


def numbers(flag: str, text: str) -> list[float]:
    """Read a list with commas, or a range: start:stop:count, or start:stop:count:log."""
    if ":" not in text:
        return [float(value) for value in parse(flag, text)()]
    parts = text.split(":")
    geometric = parts[3:] == ["log"]
    ends = [value for part in parts[:3] for value in numbers(flag, part)]
    is_range = len(parts) == 3 + geometric and len(ends) == 3
    if not (is_range and ends[2].is_integer() and 1 <= ends[2] <= 10**6):
        raise ValueError(
            f"{flag} {text!r} must be start:stop:count, with a whole count up to 1e6, as in "
            "0.2:1.8:50."
        )
    if not np.isfinite(ends).all() or (geometric and min(ends[:2]) <= 0):
        raise ValueError(f"{flag} {text!r} needs finite ends, and positive ones with :log.")
    given = ends[0], ends[1], int(ends[2])
    spaced = np.geomspace(*given) if geometric else np.linspace(*given)
    return [float(f"{value:.15g}") for value in spaced]
