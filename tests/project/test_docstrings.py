"""help() names every argument and the result, and its examples run."""

import doctest
import inspect
import re
import sys

import pytest

import cdmsgfem as cd

PUBLIC = {
    name if module is cd else f"{module.__name__}.{name}": item
    for module in (cd, cd.meshes, cd.gallery)
    for name in module.__all__
    if callable(item := getattr(module, name))
}
# PETSc calls the methods of a preconditioner, and users do not.
METHODS = {
    f"{name}.{member}": getattr(item, member)
    for name, item in PUBLIC.items()
    if inspect.isclass(item) and item is not cd.MSGFEM
    for member in vars(item)
    if not member.startswith("_") and inspect.isroutine(getattr(item, member, None))
}


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_a_docstring_names_the_arguments_and_the_result(name):
    item = (PUBLIC | METHODS)[name]
    text = inspect.getdoc(item)
    if inspect.isclass(item) and ("Attributes:" in text or item is cd.InputError):
        return
    signature = inspect.signature(item)
    labels = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w*, ]+):", text, re.MULTILINE)))
    assert set(signature.parameters) - {"self"} <= set(labels)
    assert inspect.isclass(item) or signature.return_annotation == "None" or "Returns:" in text


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in item.__doc__])
def test_the_examples_run(name):
    item, runner = PUBLIC[name], doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(
        item, name, globs=vars(sys.modules[item.__module__])
    ):
        runner.run(example)
    assert runner.failures == 0
