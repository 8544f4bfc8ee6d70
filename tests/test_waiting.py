"""A long call says what it is doing: on a terminal, in a notebook and in a log."""

import io
import sys
import threading
import time
import types

import jax
import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._core import waiting


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.fixture
def watch(monkeypatch):
    def start(kind=Terminal, delay=0):
        monkeypatch.setattr(waiting, "_DELAY", delay)
        monkeypatch.setattr(waiting, "_LOG_DELAY", delay)
        monkeypatch.setattr(waiting, "_REFRESH", 0.002)
        monkeypatch.setattr(sys, "stderr", kind())
        return sys.stderr

    return start


def wait_for(text):
    for _ in range(3000):
        if text in sys.stderr.getvalue():
            return
        time.sleep(0.01)
    pytest.fail(f"{text!r} was never shown")


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_the_innermost_activity_shows_and_is_erased(watch, kind):
    stream = watch(kind)
    with waiting.waiting("Outer"), waiting.waiting("Vague", unless_said=True):
        wait_for("Outer (0 s)")
        with waiting.waiting(lambda: "Inner"):
            wait_for("Inner")
        waiting.say("News")
    text = stream.getvalue()
    assert "Vague" not in text and text.count("\n") == 1 and "\rNews\n" in text
    assert text.rstrip("\r").rpartition("\r")[2].strip() in ("", "News")


@pytest.mark.parametrize(("kind", "delay"), [(io.StringIO, 1e3), (Terminal, 1e3)])
def test_a_short_wait_shows_nothing(watch, kind, delay):
    stream, before = watch(kind, delay), set(threading.enumerate())
    with waiting.waiting("Work"):
        time.sleep(0.05)
        started = set(threading.enumerate()) - before
    for thread in started:
        thread.join(30)
    assert stream.getvalue() == "" and not any(thread.is_alive() for thread in started)


def test_a_log_gets_a_line_for_each_stage_and_ever_fewer_of_one_stage(watch, monkeypatch):
    stream, clock = watch(io.StringIO, 5), types.SimpleNamespace(now=0, sleep=time.sleep)
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(waiting, "time", clock)
    with waiting.waiting("Running"):
        for clock.now in range(1900):  # noqa: B020
            waiting._current().refresh()
        with waiting.waiting("Fitting"):
            wait_for("Fitting")
    lines = [f"jaxsurr: Running ({t} s)" for t in (5, 10, 20, 40, 80, 160, 320, 640, 1240, 1840)]
    assert stream.getvalue().splitlines() == [*lines, "jaxsurr: Fitting (1899 s)"]


@pytest.mark.parametrize("kind", [Terminal, io.StringIO])
def test_the_logger_silences_it(watch, caplog, kind):
    stream = watch(kind)
    with caplog.at_level("ERROR", "jaxsurr"), waiting.waiting("Work"):
        waiting._current().refresh()
    assert stream.getvalue() == ""


def test_sobol_names_each_stage_from_before_its_first_run_ends(watch):
    def model(x):
        wait_for("0/20")
        return np.exp(x[0] * x[1]) + np.sin(3 * x[1])

    stream = watch()
    js.sobol(js.blackbox(model), [(0, 1)] * 2, key=jax.random.key(0), runs=20)
    for stage in ("Running the model", "Fitting the emulator", "Computing the indices"):
        assert stage in stream.getvalue()
