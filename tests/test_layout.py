"""The public names, and imports that only point down."""

import ast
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
    {"toeplitz", "graded"},
    {"model"},
    {"linalg", "special"},
]
ROW_OF = {part: row for row, parts in enumerate(ROWS) for part in parts}
PACKAGE = Path(jaxmet.__file__).parent


@pytest.mark.parametrize("path", sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py")), ids=str)
def test_imports_point_down(path):
    own = Path(path.parts[0]).stem
    for node in ast.walk(ast.parse((PACKAGE / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            for module in [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]:
                package, part, *_ = [*module.split("."), "__init__"]
                assert package != "jaxmet" or part == own or ROW_OF[part] > ROW_OF[own], module


def test_public_names():
    names = """TemperedStable Stable CGMY Independent Isotropic SDE Radial Interval Box Ball Region Toeplitz Graded
    mean_exit_time escape_probability exit_time_moment survival_probability solve Solution sweep simulate"""
    assert sorted(jaxmet.__all__) == sorted(names.split())
