"""The page that `report` writes, as text and in a browser."""

import html
import math
import os
import re
import shutil
import subprocess

import jax
import numpy as np
import pytest

import jaxsurr as js

ODD = '<script>alert("$x$")</script>'
INPUTS = js.Inputs({ODD: (0, 1), "kind": ["<i>p", "q"], "idle": (0, 1)})


def model(**x):
    y = math.nan if x["idle"] > 0.97 else 10 + 4 * x[ODD] + (x["kind"] == "q")
    return {"<b>load": y, "path": np.array([1.0, 2.0]) * x[ODD]}


@pytest.fixture(scope="module")
def result():
    with pytest.warns(js.ResultWarning, match="failed"):
        return js.sobol(
            js.blackbox(model), INPUTS, key=jax.random.key(7), runs=44, on_failure="drop"
        )


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "beam.html"
    result.report(path, above={"<b>load": 14})
    return path


def test_the_findings_come_first_in_plain_sentences(page):
    text = html.unescape(page.read_text("utf-8"))
    findings = text[text.index("<h2>Findings") : text.index("the details")]
    assert "is 12.5 on average" in findings and f"“{ODD}” matters most, with 84%" in findings
    assert "raises the result by 3.92" in findings and "highest for “q”" in findings
    assert re.search(r"chance that it is above 14 is 1[23]%", findings)
    assert "“idle” can be fixed" in findings and "runs failed" in findings
    assert "jax.random.key(7), runs=44" in text and "idle = 0.9" in text


def test_names_stay_text_and_nothing_is_fetched(page):
    text = page.read_text("utf-8")
    assert "<script" not in text and "<b>" not in text and "<i>" not in text
    addresses = re.findall(r'(?:src|href)="([^"]{1,22})', text)
    assert set(addresses) == {"data:image/png;base64,", "#repeat"} and len(text) < 1e6


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_it(page, tmp_path):
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--disable-quic"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = ["chromium", *flags, f"--user-data-dir={tmp_path}", "--dump-dom", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert shown.count("<img") == 9 and "<h3>&lt;b&gt;load</h3>" in shown and "<script" not in shown


def test_mistakes_are_refused_before_any_work(result, tmp_path):
    for path, options, match in [
        (tmp_path / "no" / "a.html", {}, "no folder"),
        (tmp_path, {}, "is a folder"),
        (tmp_path / "a.csv", {}, "must end in .html"),
        (tmp_path / "a.html", {"above": {"lode": 1}}, "no output: use '<b>load'"),
        (tmp_path / "a.html", {"above": 2, "below": 1}, "above < below"),
    ]:
        with pytest.raises((OSError, ValueError), match=match):
            result.emulator.report(path, **options)
    assert not list(tmp_path.iterdir())


def test_a_constant_output(tmp_path):
    with pytest.warns(js.ResultWarning, match="constant"):
        emulator = js.emulate(js.blackbox(lambda x: 2), [(0, 1)], key=jax.random.key(0), runs=16)
    emulator.report(tmp_path / "flat.html", below=3)
    assert "the same in every run" in (tmp_path / "flat.html").read_text("utf-8")


def test_each_input_is_described_at_the_entry_that_it_moves_most(tmp_path):
    inputs = js.Inputs({"early": (0, 1), "late": (0, 1)} | {f"idle{k}": (0, 1) for k in range(9)})
    series = js.blackbox(lambda x: np.array([3 * x[0], -2 * x[1]]))
    result = js.sobol(series, inputs, key=jax.random.key(0), runs=40, method="spectral")
    result.report(tmp_path / "series.html")
    text = (tmp_path / "series.html").read_text("utf-8")
    assert re.search(r"“early”.*entry 0 .* raises the result by 2.94", text)
    assert re.search(r"“late”.*entry 1 .* lowers the result by 1.96", text)
    assert "<summary>The 8 inputs with the smallest shares" in text
