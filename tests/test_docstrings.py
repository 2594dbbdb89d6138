"""Every public name has a numpydoc docstring that lists its arguments, and whose examples run."""

import doctest
import inspect
import re

import pytest

import rifle_cvx as rc

PUBLIC = {name: getattr(module, name) for module in (rc.reference, rc.diagnostics, rc) for name in module.__all__}


def documented_objects(name):
    """The function or class, and a class's own public methods."""
    public = PUBLIC[name]
    yield name, public
    if inspect.isclass(public):
        for member, method in inspect.getmembers(public, inspect.isroutine):
            is_ours = getattr(method, "__module__", None) and method.__module__.startswith("rifle_cvx")
            if is_ours and not member.startswith("_"):
                yield f"{name}.{member}", method


def listed_names(docstring):
    entries = re.findall(r"^([\w*, ]+) : ", docstring, re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_lists_the_arguments_and_the_result(name):
    for label, public in documented_objects(name):
        docstring = inspect.getdoc(public)
        assert docstring, label
        if inspect.isclass(public) and not inspect.isfunction(public.__init__):
            continue
        signature = inspect.signature(public)
        assert set(signature.parameters) - {"self"} <= listed_names(docstring), label
        if not inspect.isclass(public) and signature.return_annotation is not None:
            assert re.search(r"^(Returns|Yields)\n---", docstring, re.MULTILINE), label


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")])
def test_a_docstrings_examples_give_their_output(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for label, public in documented_objects(name):
        runner.run(doctest.DocTestParser().get_doctest(inspect.getdoc(public), {}, label, None, 0))
    assert runner.tries > 0
    assert runner.failures == 0
