"""What `endemia` exports can be imported and is documented, and so is what its functions return."""

import ast
import doctest
import inspect
import re
import textwrap
from pathlib import Path

import pytest

import endemia

API = ast.parse(Path(endemia.__file__).with_name("api.py").read_text("utf-8"))
NAMES = [alias.name for node in API.body if isinstance(node, ast.ImportFrom) for alias in node.names]
# The types that a public function may return without their being ours.
FOREIGN = {"Array", "str", "tuple", "list", "dict", "None", "float"}


def public_functions():
    return {name: value for name in NAMES if inspect.isfunction(value := getattr(endemia, name))}


def public_methods():
    """Of each exported class, with those that it inherits from other classes of ours."""
    return {
        f"{name}.{member}": getattr(kind, member)
        for name in NAMES
        if inspect.isclass(kind := getattr(endemia, name))
        for member, method in inspect.getmembers(kind, inspect.isroutine)
        if not member.startswith("_") and (getattr(method, "__module__", None) or "").startswith("endemia")
    }


def explained(docstring):
    """The names under Args that have a description, as Google's style lays them out."""
    listing = "".join(re.findall(r"(?m)^Args:\n((?: .*\n?)+)", docstring))
    entries = re.findall(r"(?m)^    ([*\w][^:\n]*): +\S", listing)
    return {name.strip("* ") for entry in entries for name in entry.split(",")}


def faults_in(function):
    if not (docstring := inspect.getdoc(function)):
        return ["no docstring"]
    return sorted(inspect.signature(function).parameters.keys() - {"self"} - explained(docstring))


def returned_by(function):
    returns = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0].returns
    return set(re.findall(r"\w+", ast.unparse(returns)))


def test_every_name_in_the_api_can_be_imported():
    assert sorted(NAMES) == endemia.__all__ == dir(endemia)
    assert [getattr(endemia, name).__name__ for name in NAMES] == NAMES


def test_an_argument_counts_as_explained_only_with_a_description():
    text = "Args:\n    a, b: Terms.\n    c:\n    **d: More,\n        f: and more.\n\nReturns:\n    e: It."
    assert explained(text) == {"a", "b", "d"}


@pytest.mark.parametrize("gather", [public_functions, public_methods])
def test_every_argument_is_explained(gather):
    assert {name: faults for name, function in gather().items() if (faults := faults_in(function))} == {}


def test_every_function_says_what_it_returns_and_has_an_example():
    docstrings = {name: inspect.getdoc(function) or "" for name, function in public_functions().items()}
    assert [name for name, text in docstrings.items() if "Returns:\n" not in text or ">>>" not in text] == []


def test_every_type_that_a_function_returns_is_exported():
    returned = {name: returned_by(function) - FOREIGN - set(NAMES) for name, function in public_functions().items()}
    assert {name: types for name, types in returned.items() if types} == {}


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(getattr(endemia, name), name, globs={"endemia": endemia}):
        runner.run(example)
    assert runner.failures == 0


def test_the_manual_names_everything_that_is_exported():
    manual = (Path(__file__).parent.parent / "docs" / "python.md").read_text("utf-8")
    assert [name for name in NAMES if not re.search(rf"`{name}\b", manual)] == []
