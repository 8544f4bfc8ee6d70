"""The Python blocks of each page run in order, as a reader would paste them.

A block of text that directly follows a Python block is its printout, and is checked. To bring the
printouts up to date, run these tests with `REWRITE_PRINTOUTS=1`, and read the prose beside them.
"""

import math
import os
import re
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest

import jaxsurr as js

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_CODE = [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))]


def words_of(line):
    return "".join(NUMBER.sub("#", line).split())


def agree(shown, printed):
    """Whether two printouts have the same words, and numbers as near as two machines give."""
    # Rows that are ranked by nearly equal numbers may change places.
    shown, printed = ("\n".join(sorted(t.splitlines(), key=words_of)) for t in (shown, printed))
    return words_of(shown) == words_of(printed) and all(
        math.isclose(float(a), float(b), rel_tol=0.03, abs_tol=0.005)
        for a, b in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True)
    )


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace = {"__name__": "page"}
    text, printouts = page.read_text(encoding="utf-8"), []
    jax.config.update("jax_enable_x64", False)  # JAX's default, which a page may change
    try:
        for block in BLOCK.finditer(text):
            exec(compile(block[1], str(page), "exec"), namespace)
            printed = capsys.readouterr().out
            if block[2] is not None:
                printouts.append((block, printed))
    finally:
        jax.config.update("jax_enable_x64", True)
        plt.close("all")
    if os.environ.get("REWRITE_PRINTOUTS") and printouts:
        for block, printed in reversed(printouts):
            text = text[: block.start(2)] + printed + text[block.end(2) :]
        page.write_text(text, encoding="utf-8")
        return
    for block, printed in printouts:
        assert agree(block[2], printed), f"The page shows\n{block[2]}The code prints\n{printed}"


def test_a_stale_printout_is_noticed():
    shown = "rain  0.3012  [0.29, 0.31]\n"
    assert agree(shown, "rain 0.3040 [0.29, 0.312]\n")
    assert not agree(shown, shown.replace("0.3012", "0.35"))
    assert not agree(shown, shown.replace("rain", "snow"))
    assert not agree(shown, shown + "Warning: the fit is poor.\n")


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^::: jaxsurr\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(js.__all__)


def test_every_function_and_test_that_the_paper_page_names_exists():
    named = re.findall(r"`([\w/]+\.py)::(\w+)`", (ROOT / "docs/paper.md").read_text("utf-8"))
    assert len(named) > 40
    for path, name in named:
        assert re.search(rf"(def|class) {name}\b", (ROOT / path).read_text("utf-8")), (path, name)
