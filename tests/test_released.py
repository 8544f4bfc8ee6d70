"""Every function, argument, field, method and flag of each release is still there.

`tests/fixtures/interface_<release>.json` holds what a release offered. To add one, run this file
with that release installed: `python tests/test_released.py > tests/fixtures/interface_abc.json`.
"""

import argparse
import dataclasses
import inspect
import json
import re
import warnings
from inspect import Parameter
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsurr as js
from jaxsurr._cli.main import main

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("interface_*.json"))
SPECIAL = ("__call__", "__getitem__", "__iter__", "__len__")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
# These handed their `*args` on to another method, and so took exactly its calls.
FORWARDED = {
    "named emulator.component": "default emulator.component",
    "named kernel emulator.component": "kernel emulator.component",
}


def returned_objects():
    """One of each kind of object that users get from a call, since its class may move or split."""
    key, inputs = jax.random.key(0), js.Inputs([(0, 1)] * 2, groups=["g", "g"])

    def f(x):
        return x[0] + x[1] ** 2

    def named(x):
        return {"y": f(x)}

    box, common = js.blackbox(f), {"key": key, "runs": 30}
    result, screening = js.sobol(box, inputs, **common), js.screen(box, inputs, **common)
    found = {
        "inputs": inputs,
        "black box": box,
        "indices": result,
        "group indices": result.group(["x1", "x2"]),
        "default emulator": result.emulator,
        "spectral emulator": js.emulate(box, inputs, method="spectral", **common),
        "kernel emulator": js.emulate(box, inputs, method="kernel", **common),
        "screening": screening,
        "active subspace": screening.active_subspace(),
        "plan": js.plan(inputs, **common),
        "estimate": js.gradient(box, np.ones(2), key=key),
        "measurement": jax.eval_shape(lambda: js.theory.measure(f, jnp.ones(2), key=key, runs=4)),
        "rate": js.theory.rate(js.Stencil.central(2), 1),
        "stencil": js.Stencil.central(2),
        "error": js.FailedRunsError(""),
        "ishigami": js.testfunctions.ishigami(),
        "g function": js.testfunctions.g_function(),
        "optimiser state": js.zeroth_order(optax.sgd(0.1), key=key).init(jnp.ones(2)),
    }
    if hasattr(js, "Categorical"):  # the first release had none of these
        result = js.sobol(js.blackbox(named), inputs, **common)
        found |= {
            "process emulator": js.emulate(box, inputs, method="process", **common),
            "named indices": result,
            "named group indices": result.group(["x1", "x2"]),
            "named emulator": result.emulator,
            "named kernel emulator": js.emulate(
                js.blackbox(named), inputs, method="kernel", **common
            ),
            "named screening": js.screen(js.blackbox(named), inputs, **common),
        }
    return found


def subjects():
    """All that has members to hold, by a name that stays the same from release to release."""
    with warnings.catch_warnings(action="ignore", category=js.ResultWarning):
        found = returned_objects()
    for module in (js, js.plot, js.theory, js.testfunctions):
        found[module.__name__] = module
        exported = {name: getattr(module, name) for name in module.__all__}
        found |= {name: value for name, value in exported.items() if isinstance(value, type)}
    return found


def member_names(subject):
    if inspect.ismodule(subject):
        return subject.__all__
    fields = dataclasses.fields(subject) if dataclasses.is_dataclass(subject) else ()
    names = {*dir(subject), *(field.name for field in fields)}
    inherited = {*dir(Exception), "count", "index"}
    return sorted(n for n in names - inherited if not n.startswith("_") or n in SPECIAL)


def parameters(subject, name):
    """A member's parameters as `[name, kind, default]`, or `None` if it is not to be called."""
    if isinstance(inspect.getattr_static(subject, name, None), property):
        return None
    member = getattr(subject, name, None)
    if not (callable(member) and hasattr(member, "__name__")):  # an emulator is a field's value
        return None
    try:
        found = inspect.signature(member).parameters.values()
    except ValueError:  # it is built into Python
        return None
    return [
        [p.name, p.kind.name, None if p.default is Parameter.empty else repr(p.default)]
        for p in found
    ]


def flags():
    """Each command's arguments, from the parser that `main` builds."""
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
        ) as parse,
        pytest.raises(SystemExit),
    ):
        main([])
    parser = parse.call_args.args[0]
    (commands,) = (action for action in parser._actions if isinstance(action.choices, dict))
    found = {}
    for command, own in {"jaxsurr": parser, **commands.choices}.items():
        positions = (f"argument {k}" for k in range(1, 100))
        for action in own._actions:
            for flag in action.option_strings or [next(positions)]:
                found[f"{command} {flag}"] = {
                    "takes a value": action.nargs != 0,
                    "required": action.required,
                    "choices": action.choices and list(action.choices),
                }
    return found


def broken_calls(old, new):
    """The ways in which a call that suited the `old` parameters fails to suit the `new` ones."""
    by_name = {name: (kind, default) for name, kind, default in new}
    kinds = {kind for _, kind, _ in new}
    positions = {name: k for k, (name, kind, _) in enumerate(new) if kind in POSITIONAL}
    # No program could go by position where that meant filling a private field.
    by_position = not any(name.startswith("_") and default is None for name, _, default in old)
    for position, (name, kind, default) in enumerate(old):
        if kind in VARIADIC:
            if kind not in kinds:
                yield f"*{name} is gone"
        elif name.startswith("_"):
            continue
        elif name not in by_name:
            yield f"{name} is gone"
        elif by_position and kind in POSITIONAL and positions.get(name) != position:
            yield f"{name} has moved"
        elif kind != "POSITIONAL_ONLY" and by_name[name][0] == "POSITIONAL_ONLY":
            yield f"{name} takes no keyword"
        elif default is not None and by_name[name][1] is None:
            yield f"{name} has lost its default"
    known = {name for name, _, _ in old if not name.startswith("_")}
    for name, kind, default in new:
        if name not in known and default is None and kind not in VARIADIC:
            yield f"{name} is new and required"


@pytest.fixture(scope="module")
def today():
    return subjects()


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_released_members_take_the_same_calls(path, today):
    faults, members = [], json.loads(path.read_text())["members"]
    for label, old in members.items():
        old = members.get(FORWARDED.get(label), old)
        owner, _, name = label.rpartition(".")
        subject = today[owner]
        if name not in member_names(subject) and not hasattr(subject, name):
            faults.append(f"{label} is gone")
        elif old is not None and (new := parameters(subject, name)) is None:
            faults.append(f"{label} cannot be called")
        elif old is not None:
            faults += [f"{label}: {fault}" for fault in broken_calls(old, new)]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_released_command_lines_are_still_accepted(path):
    released, now = json.loads(path.read_text())["flags"], flags()
    assert released.keys() - now.keys() == set()
    commands = {label.split()[0] for label in released}
    for label, new in now.items():
        old = released.get(label, {"required": label.split()[0] not in commands})
        assert old["required"] or not new["required"], label
        if label in released:
            assert old["takes a value"] == new["takes a value"], label
            assert not new["choices"] or set(old["choices"]) <= set(new["choices"]), label


def test_every_result_prints_its_numbers(today):
    measured = js.theory.Measurement(((0,),), 4, *jnp.ones((6, 1)))
    for name, subject in (today | {"measurement": measured}).items():
        assert not re.search(r"\b(f32|f64|i32|bool)\[", repr(subject)), name


def test_both_releases_are_held_and_each_kind_of_break_is_seen():
    def faults(new):
        return list(broken_calls(parameters(old, "f"), parameters(mock.Mock(f=new), "f")))

    old = mock.Mock(f=lambda a, b=1, *, c=2: 0)
    assert len(RELEASES) >= 2
    assert faults(lambda a, b=1, d=0, *, c=2, e=3: 0) == []
    assert faults(lambda a, b=1: 0) == ["c is gone"]
    assert faults(lambda a, d=0, b=1, *, c=2: 0) == ["b has moved"]
    assert faults(lambda a, /, b, *, c=2: 0) == ["a takes no keyword", "b has lost its default"]
    assert faults(lambda a, b=1, *, c=2, _d: 0) == ["_d is new and required"]


if __name__ == "__main__":
    members = {
        f"{owner}.{name}": parameters(subject, name)
        for owner, subject in subjects().items()
        for name in member_names(subject)
    }
    sections = [
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        for title, rows in {"members": members, "flags": flags()}.items()
    ]
    print("{" + "\n},\n".join(sections) + "\n}}")
