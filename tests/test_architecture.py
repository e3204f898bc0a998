"""The shape of the source: what import-linter's layers cannot say."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import endemia

SOURCE = Path(endemia.__file__).parent
TEXTS = {
    ".".join(file.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): file.read_text("utf-8")
    for file in SOURCE.rglob("*.py")
}


def imported_by(text):
    """At the top, inside functions, and for annotations alone."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (member if member in TEXTS else node.module for member in members)


def test_no_modules_import_each_other_in_a_circle():
    imports = {module: set(imported_by(text)) & TEXTS.keys() for module, text in TEXTS.items()}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("endemia.model.definition") < order.index("endemia.report.notebook")


def test_only_the_front_door_and_other_libraries_are_imported_by_name():
    assert {module for module, text in TEXTS.items() if "import_module" in text} == {"endemia", "endemia.extras"}


def test_nothing_above_the_dynamical_systems_tests_the_kind_of_model():
    above = re.compile(r"endemia\.(cli|report|interventions|inference|evaluation|bifurcation|analysis)\b")
    test = re.compile(r"\.is_discrete|\bis_forced\(|(?<!endemia\.)model\.continuum\b")
    # These two write out the statements of a continuum, as they do all others.
    writers = {"endemia.report.equations", "endemia.evaluation.journal"}
    assert {module for module, text in TEXTS.items() if above.match(module) and test.search(text)} == writers


def test_the_architecture_page_names_files_that_exist():
    page = (Path(__file__).parent.parent / "docs" / "architecture.md").read_text("utf-8")
    named = re.findall(r"`([\w/]+(?:\.py|\.lark|/))`", page)
    assert len(named) > 40
    assert [name for name in named if name != "tests/" and not any(SOURCE.rglob(name.rstrip("/")))] == []
