"""Every name in the API reference has an example in its docstring, and it prints what it says."""

import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import pytest

REFERENCE = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")


def public_names():
    """What the reference lists, with each module replaced by its members."""
    found = {}
    for path in re.findall(r"^::: (\S+)$", REFERENCE, re.MULTILINE):
        name, subject = path.rpartition(".")[2], pkgutil.resolve_name(path)
        if inspect.ismodule(subject):
            found |= {f"{name}.{member}": getattr(subject, member) for member in subject.__all__}
        else:
            found[name] = subject
    return found


def methods(name):
    """The public methods of a class, inherited ones too."""
    members = inspect.getmembers(PUBLIC[name], inspect.isroutine)
    return {f"{name}.{member}": method for member, method in members if member[0] != "_"}


def has_example(subject):
    return re.search(r"^Examples:\n(.*\n)*? +>>> ", inspect.cleandoc(subject.__doc__ or ""), re.M)


PUBLIC = public_names()
CLASSES = [name for name, subject in PUBLIC.items() if inspect.isclass(subject)]
METHODS = {label: method for name in CLASSES for label, method in methods(name).items()}
EXAMPLES = PUBLIC | {label: method for label, method in METHODS.items() if has_example(method)}


@pytest.mark.usefixtures("every_figure_renders")
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_prints_what_it_says(name, tmp_path, monkeypatch):
    assert has_example(EXAMPLES[name]), f"{name} needs an `Examples:` section in its docstring."
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name].__doc__, {}, name, None, 0)
    runner, report = doctest.DocTestRunner(False, optionflags=doctest.NORMALIZE_WHITESPACE), []
    jax.config.update("jax_enable_x64", False)  # JAX's default
    try:
        outcome = runner.run(example, out=report.append)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert outcome.attempted and not outcome.failed, "".join(report)


@pytest.mark.parametrize("name", ["Inputs", "Emulator", "Plan"])
def test_each_method_is_called_in_its_own_example_or_in_that_of_its_class(name):
    assert methods(name)
    for label, method in methods(name).items():
        assert f"{label.removeprefix(name)}(" in f"{method.__doc__}{PUBLIC[name].__doc__}", label
