"""The Python blocks of each page run in order, as a reader would paste them."""

import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxsurr as js

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_CODE = [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace = {"__name__": "page"}
    jax.config.update("jax_enable_x64", False)  # JAX's default, which a page may change
    try:
        for block in BLOCK.findall(page.read_text(encoding="utf-8")):
            exec(compile(block, str(page), "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^::: jaxsurr\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(js.__all__)


def test_every_function_and_test_that_the_paper_page_names_exists():
    named = re.findall(r"`([\w/]+\.py)::(\w+)`", (ROOT / "docs/paper.md").read_text("utf-8"))
    assert len(named) > 40
    for path, name in named:
        assert re.search(rf"(def|class) {name}\b", (ROOT / path).read_text("utf-8")), (path, name)
