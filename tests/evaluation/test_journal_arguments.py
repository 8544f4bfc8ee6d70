import json
import os
import runpy
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._inputs.inputs import joint_law

PROGRAM = Path(__file__).with_name("argument_cases.py")
FIXTURES = Path(__file__).parents[1] / "fixtures"
DEFINED = runpy.run_path(str(PROGRAM), run_name="argument_cases")
CASES, context, Hidden = DEFINED["CASES"], DEFINED["context"], DEFINED["Hidden"]
X = np.array([0.1, 0.3])


def counting(path=None):
    """A black box whose value is the number of runs that it has made."""
    calls = []

    def model(x, *args, **key):
        calls.append(x)
        return float(len(calls))

    return js.blackbox(model, journal=path)


@pytest.mark.parametrize("name", CASES)
def test_a_run_is_reused_for_the_same_content_and_for_no_other(name, tmp_path):
    box = counting(tmp_path / "runs")
    assert [box(X, CASES[name](k)) for k in (1, 2, 1, 2)] == [1, 2, 1, 2]


def test_digests_are_the_same_after_a_restart_with_another_hash_seed():
    def digests(seed):
        environment = os.environ | {"PYTHONHASHSEED": seed}
        text = subprocess.check_output([sys.executable, PROGRAM], env=environment, text=True)
        return dict(zip(CASES, text.split(), strict=True))

    assert digests("1") == digests("2")


def test_sharing_and_names_of_attributes_do_not_change_a_digest():
    part = [1.5, "text"]
    assert context(Hidden([part, part])) == context(Hidden([part, list(part)]))
    source = "def f(x): return x.total"
    assert context(DEFINED["defined"](source, total=1)) == context(DEFINED["defined"](source))


@pytest.mark.parametrize(
    "argument",
    [threading.Lock(), object(), (k for k in range(3)), np.frompyfunc(lambda x: x, 1, 1)],
)
def test_what_cannot_be_read_is_refused_even_inside_a_closure(argument, tmp_path):
    with pytest.raises(TypeError, match="cannot tell"):
        counting(tmp_path / "runs")(X, lambda: argument)
    assert counting()(X, lambda: argument) == 1


def test_runs_kept_in_memory_go_by_content_too():
    calls = []

    def model(x, scale):
        calls.append(x)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return scale(1.0)

    box, points = js.blackbox(model), np.eye(2)
    with pytest.raises(KeyboardInterrupt):
        box.batch(points, (CASES["closure"](3),), None, False)
    assert box.batch(points, (CASES["closure"](5),), None, False).tolist() == [5, 5]
    assert box.batch(points, (CASES["closure"](3),), None, False).tolist() == [3, 3]
    assert len(calls) == 5


# The fixtures hold one run for each of these, in order, with the values -1, -2, ...
PLAIN = [(2.5, "fast", None), ({"b": [1, 2], "a": np.eye(2)},), (1j, {1, 2}), (np.float32(2),)]


def test_version_1_matches_plain_arguments_but_not_those_it_could_confuse(tmp_path):
    path = Path(shutil.copy(FIXTURES / "journal_v1_arguments.jsonl", tmp_path))
    before, box = path.read_text(), counting(path)
    assert [box(X, *args) for args in PLAIN] == [-1, -2, -3, -4]
    assert box(X, key=jax.random.key(3)) == -5
    # Its last run had a mask over the first entry, of which the digest kept no trace.
    assert [box(X, CASES["mask"](k)) for k in (2, 1, 2)] == [1, 2, 1]
    assert counting(path)(X, CASES["mask"](1)) == 2 and path.read_text().startswith(before)


@pytest.mark.parametrize("name", ["closure", "static field", "global", "records", "fields"])
def test_version_1_is_not_asked_for_arguments_that_its_digest_could_confuse(name):
    assert DEFINED["Batch"](X[None], (CASES[name](1),), None, ()).contexts_v1() is None


def test_the_stored_file_of_version_2_opens(tmp_path):
    path = Path(shutil.copy(FIXTURES / "journal_v2.jsonl", tmp_path))
    assert json.loads(path.read_text().splitlines()[0])["version"] == 2
    box = counting(path)
    assert [box(X, *args) for args in PLAIN] == [-1, -2, -3, -4]
    assert box(X, key=jax.random.key(3)) == -5 and box(X, {"a", "b", "c"}) == -6


@pytest.mark.parametrize(
    "other",
    [
        js.Inputs({"a": (0, 1), "b": (0, 1), "c": ["x", "z"]}),
        js.Inputs({"a": (0, 1), "b": (0, 1), "c": ["x", "y"]}, correlation={("a", "b"): 0.5}),
    ],
)
def test_other_categories_or_correlations_are_other_inputs(other, tmp_path):
    box, inputs = counting(tmp_path / "runs"), {"a": (0, 1), "b": (0, 1), "c": ["x", "y"]}
    for _ in range(2):
        with box.analysis(joint_law(inputs)):
            pass
        with pytest.raises(ValueError, match="other inputs"):
            box.analysis(joint_law(other))
