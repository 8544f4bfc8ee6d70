"""The installed command, outside the checkout. Dependencies come from the running environment."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A git repository of the working tree's package."""
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "jaxsurr", folder / "jaxsurr", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Package"]):
        run("git", *identity, *step, cwd=folder)
    return folder


def install(requirement, folder):
    """Install into `folder`, and return a function that runs the command from there."""
    offline = "--no-index", "--no-deps", "--no-build-isolation"
    run(sys.executable, "-m", "pip", "install", *offline, "--target", folder / "site", requirement)
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder / "site")}}
    found = run(sys.executable, "-c", "import jaxsurr; print(jaxsurr.__file__)", **options)
    assert Path(found.strip()).is_relative_to(folder)
    assert (folder / "site" / "jaxsurr" / "py.typed").exists()
    return lambda *arguments: run(folder / "site" / "bin" / "jaxsurr", *arguments, **options)


def test_the_demo_runs_from_a_wheel(source, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source)
    output = install(next(tmp_path.glob("*.whl")), tmp_path)("demo")
    outbreak, ishigami = output.split("Ishigami, screened from")
    for table, count, tolerance in ((outbreak, 10, 0.02), (ishigami, 3, 0.1)):
        rows = re.findall(r" (\S+) +\[.*?\] +(\S+)", table)
        assert len(rows) == count
        assert all(abs(float(estimate) - float(true)) < tolerance for estimate, true in rows)


def test_the_command_installs_from_a_git_url(source, tmp_path):
    assert "demo" in install(f"git+{source.as_uri()}", tmp_path)("--help")
