"""The shape of the package. import-linter holds its layers."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "rifle_cvx").rglob("*.py")
}


def imported_by(path):
    """Late imports and those for type checking count too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            for each in node.names:
                yield whole if (whole := f"{node.module}.{each.name}") in SOURCES else node.module


def test_no_file_is_in_an_import_circle():
    graph = {name: set(imported_by(path)) & set(SOURCES) for name, path in SOURCES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(SOURCES)


def test_types_are_real():
    text = "".join(path.read_text(encoding="utf-8") for path in SOURCES.values())
    assert len(re.findall(r"\bAny\b", text)) < 0.015 * text.count("\n")
