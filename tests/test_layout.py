"""The public names, and imports that only point down."""

import ast
import re
from pathlib import Path

import pytest

import jaxmet

ROWS = [
    {"__main__"},
    {"cli"},
    {"paper"},
    {"__init__"},
    {"sweeps"},
    {"questions", "simulation"},
    {"solver"},
    {"results"},
    {"toeplitz", "graded"},
    {"mesh"},
    {"model"},
    {"linalg"},
    {"special"},
    {"tracing"},
]
ROW_OF = {part: row for row, parts in enumerate(ROWS) for part in parts}
PACKAGE = Path(jaxmet.__file__).parent


@pytest.mark.parametrize(
    "path", sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py")), ids=str
)
def test_imports_point_down(path):
    own = Path(path.parts[0]).stem
    for node in ast.walk(ast.parse((PACKAGE / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            for module in (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [alias.name for alias in node.names]
            ):
                package, part, *_ = [*module.split("."), "__init__"]
                assert package != "jaxmet" or part == own or ROW_OF[part] > ROW_OF[own], module


def test_the_folders_of_the_tests_mirror_the_package():
    def folders(root):
        return {path.parent.name for path in root.glob("*/*.py")}

    assert folders(Path(__file__).parent) == folders(PACKAGE)


def test_few_lines_outside_the_model_ask_for_a_class():
    kinds = "Interval|Box|Ball|Region|Cuboid|Round|Masked|Independent|Isotropic|Graded|Method"
    sources = (path for path in PACKAGE.rglob("*.py") if path.parent.name != "model")
    text = "\n".join(path.read_text(encoding="utf-8") for path in sources)
    assert len(re.findall(f"isinstance\\(.*({kinds})", text)) <= 1  # the check of a user's `method`


def test_public_names():
    model = "TemperedStable Stable CGMY Independent Isotropic SDE Radial Interval Box Ball Region"
    questions = "mean_exit_time escape_probability exit_time_moment survival_probability solve"
    questions += " expectation exit_time_density density stationary_density decay_modes"
    rest = "Reflecting Toeplitz Graded Solution setup sweep simulate"
    assert sorted(jaxmet.__all__) == sorted(f"{model} {questions} {rest}".split())
