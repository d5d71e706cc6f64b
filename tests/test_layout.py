"""The public names, and imports that only point down."""

import ast
import inspect
import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import jaxmet

ROWS = [
    {"__main__"},
    {"cli"},
    {"paper"},
    {"__init__"},
    {"fitting"},
    {"sweeps"},
    {"questions", "simulation"},
    {"solver"},
    {"results"},
    {"toeplitz", "graded"},
    {"mesh"},
    {"model"},
    {"domains"},
    {"noise"},
    {"inputs"},
    {"linalg"},
    {"special"},
    {"tracing"},
]
ROW_OF = {part: row for row, parts in enumerate(ROWS) for part in parts}
PACKAGE = Path(jaxmet.__file__).parent


MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
}


@cache
def imported_by(module):
    """The modules that it names, in functions and for type checking too."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
    return found


@pytest.mark.parametrize("module", MODULES)
def test_imports_point_down(module):
    def part(name):
        return [*name.split("."), "__init__"][1]

    for other in imported_by(module) & MODULES.keys():
        assert part(other) == part(module) or ROW_OF[part(other)] > ROW_OF[part(module)], other


def test_the_folders_of_the_tests_mirror_the_package():
    def folders(root):
        return {path.parent.name for path in root.glob("*/*.py")}

    assert folders(Path(__file__).parent) == folders(PACKAGE)


def test_no_module_imports_itself_through_others():
    graph = {name: imported_by(name) & MODULES.keys() for name in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def lines_matching(pattern, outside):
    """The lines of the package's other parts that match."""
    paths = (path for path in MODULES.values() if path.parent.name not in outside)
    lines = (line for path in paths for line in path.read_text(encoding="utf-8").splitlines())
    return [line for line in lines if re.search(pattern, line)]


def test_only_tracing_uses_the_less_stable_modules_of_jax():
    assert not lines_matching(r"jax\.(_src|core|extend|interpreters|experimental)", {"tracing"})


def test_only_noise_reads_the_numbers_of_a_jump_law():
    assert not lines_matching(r"\w\.(alpha|lam|kappa)\b", {"noise"})


def test_few_lines_ask_for_the_class_of_a_domain_a_noise_or_a_method():
    kinds = "Interval|Box|Ball|Region|Independent|Isotropic|Graded|Method"
    found = lines_matching(rf"isinstance\(.*({kinds})", {"domains", "noise"})
    assert len(found) <= 1  # the check of a user's `method`


@pytest.mark.parametrize("name", sorted(set(jaxmet.__all__) - {"Solution"}))
def test_help_describes_every_argument_and_gives_an_example(name):
    text = inspect.getdoc(getattr(jaxmet, name))
    arguments, example = text.partition("Args:")[2].split("Example:")
    described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^    (\w[\w, ]*):", arguments)))
    assert set(inspect.signature(getattr(jaxmet, name)).parameters) <= set(described)
    assert f"jm.{name}(" in example


def test_public_names():
    model = "TemperedStable Stable CGMY Independent Isotropic SDE Radial Interval Box Ball Region"
    model += " LevyMeasure CompoundPoisson Kou Merton VarianceGamma NormalInverseGaussian cumulant"
    questions = "mean_exit_time escape_probability exit_time_moment survival_probability solve"
    questions += " expectation exit_time_density density stationary_density decay_modes"
    rest = "TimeDependent Reflecting Toeplitz Graded Solution setup sweep simulate"
    rest += " FirstPassage log_likelihood fit Basin"
    assert sorted(jaxmet.__all__) == sorted(f"{model} {questions} {rest}".split())
