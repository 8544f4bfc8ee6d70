import csv
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._cli.advice import for_command
from jaxsurr._cli.main import main

ROOT = Path(__file__).parents[2]


def simulate(form="{!r}", outputs=1):
    """Run a model on points.csv, write results.csv backwards, and return the values."""
    table = np.loadtxt("points.csv", delimiter=",", skiprows=1)
    y = np.sin(table[:, [1]] * np.arange(1, outputs + 1)) + table[:, [2]] * np.exp(table[:, [3]])
    lines = [",".join([str(k), *map(form.format, row)]) for k, row in enumerate(y.tolist(), 1)]
    header = ",".join(["run", *(f"y{k}" for k in range(outputs))])
    Path("results.csv").write_text("\n".join([header, *lines[::-1]]))
    return y.squeeze()


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_the_worked_example(tmp_path):
    folder = shutil.copytree(ROOT / "docs" / "example", tmp_path / "example")
    (tmp_path / "python3").symlink_to(sys.executable)
    (tmp_path / "jaxsurr").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m jaxsurr "$@"\n')
    (tmp_path / "jaxsurr").chmod(0o755)
    env = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    env["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # compiles sooner
    done = subprocess.run(["sh", "run.sh"], cwd=folder, env=env, capture_output=True, text=True)
    said = re.sub(r"jaxsurr: .* \(\d+ s\)\n", "", done.stderr)  # a long wait names its stage
    assert (done.returncode, said) == (0, "") and "geometry" in done.stdout

    # The model is a product, so its indices follow from each factor's variance over mean squared.
    grid = (np.arange(10_000) + 0.5) / 10_000
    factors = [
        900 + 200 * grid,
        (1.9 + 0.2 * grid) ** 3,
        1 / (45 + 10 * grid),
        (95 + 10 * grid) ** -3,
    ]
    parts = np.insert([f.var() / f.mean() ** 2 for f in factors], 1, np.expm1(0.05**2))
    truth = np.append(parts, np.prod(1 + parts[2:]) - 1) / (np.prod(1 + parts) - 1)
    found = [float(row["main"]) for row in rows(folder / "indices.csv")[:6]]
    np.testing.assert_allclose(found, truth, atol=1e-3)

    page = (ROOT / "docs" / "command.md").read_text()
    assert (folder / "params.txt").read_text() in page
    assert (folder / "roof.txt").read_text() in page
    assert (folder / "run.sh").read_text().split("set -e\n")[1] in page


def test_the_files_give_the_result_of_the_library(command):
    command("sample params.csv --runs 400 --task screen --seed 5 --order 2")
    inputs = js.Inputs({"a": (0, 1), "=b": (0, 2), "c": (-1, 1)})
    plan = js.plan(inputs, key=jax.random.key(5), runs=400, task="screen", order=2)
    table = np.loadtxt("points.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table, np.c_[np.arange(plan.runs) + 1, plan.points])
    result = plan.analyze(simulate())
    text = command("analyze points.csv results.csv -o out.csv -o out.json -o out.svg -o out.png")
    assert f"{float(result.main[1]):.4f}" in text and "soil" in text

    written = rows("out.csv")
    assert [row["name"] for row in written[:5]] == ["a", "'=b", "c", "soil", "a & =b"]
    assert [float(row["main_high"]) for row in written[:3]] == result.main_interval[:, 1].tolist()
    assert float(written[3]["total_bound"]) == pytest.approx(result.total_bound[:2].sum())
    assert [float(row["interaction"]) for row in written[4:]] == result.interaction.tolist()
    (output,) = json.loads(Path("out.json").read_text())["outputs"]
    assert [row["main"] for row in output["indices"][:3]] == result.main.tolist()
    assert "<svg" in Path("out.svg").read_text() and b"PNG" in Path("out.png").read_bytes()[:4]


@pytest.mark.parametrize("outputs, tables", [(2, 2), (12, 12), (13, 1)])
def test_several_outputs(command, outputs, tables):
    command("sample params.csv --runs 400 --task screen")
    y = simulate(outputs=outputs)
    assert command("analyze points.plan results.csv -o out.csv").count("Output") == tables
    found = [
        float(r["main"]) for r in rows("out.csv") if (r["output"], r["kind"]) == ("y1", "input")
    ]
    np.testing.assert_allclose(found, js.load("points.plan").analyze(y[:, 1]).main, atol=1e-9)


def test_each_column_has_a_fit_of_its_own(command):
    Path("params.csv").write_text("a,0,1\nb,0,1\nc,0,1\n")
    command("sample params.csv --runs 88")
    header, *lines = Path("points.csv").read_text().splitlines()
    a, b, c = js.load("points.plan").points.T
    outputs = zip(lines, 1e6 * (a + 2 * b), 1e-3 * c, strict=True)
    Path("all.csv").write_text(
        "".join([f"{header},kwh,share\n", *(f"{x},{y},{z}\n" for x, y, z in outputs)])
    )
    for line in (
        "analyze points.plan all.csv",
        "fit all.csv --params params.csv --column kwh --column share",
    ):
        said = command(f"{line} --method spectral -o out.csv -o out.json --save model.zip")
        assert "Output: kwh" in said and "Output: share" in said and "arning" not in said
        whole = json.loads(Path("out.json").read_text())
        assert (whole["version"], whole["task"], whole["runs"]) == (2, "sobol", 88)
        for output, truth in zip(whole["outputs"], ([0.2, 0.8, 0], [0, 0, 1]), strict=True):
            assert {"output", "failed", "warnings", "variance", "q2", "noise"} <= set(output)
            found = [row["shapley_low"] for row in output["indices"][:3]]
            np.testing.assert_allclose(found, truth, atol=1e-3)
        assert (
            Path("out.csv")
            .read_text()
            .startswith(
                "output,kind,name,main,main_low,main_high,total,total_low,total_high,shapley,"
                "interaction,shapley_low,shapley_high\n"
            )
        )
        assert float(js.load("model-2.zip").mean) == pytest.approx(5e-4, rel=1e-3)
        Path("model-2.zip").unlink()


def test_failed_and_missing_runs(command):
    command("sample params.csv --runs 400 --task screen")
    simulate()
    assert "a screening has none" in command("analyze points.plan results.csv --method process", 1)
    header, _, *lines = Path("results.csv").read_text().splitlines()
    Path("results.csv").write_text("\n".join([header, *lines]))
    assert "run 400 is missing; 1 of 400" in command("analyze points.plan results.csv", 1)
    dropped = command("analyze points.plan results.csv --on-failure drop -o out.json -o out.svg")
    for said in (dropped, Path("out.json").read_text(), Path("out.svg").read_text()):
        assert "1 of 400 runs is missing" in said and "NaN" not in said
    Path("results.csv").write_text("\n".join([header, "399,NaN", *lines[1:]]))
    assert "results.csv, row 2: run 399" in command("analyze points.plan results.csv", 1)
    assert "2 of 400 runs failed" in command("analyze points.plan results.csv --on-failure drop")
    Path("results.csv").write_text("run,y\n1,NaN\n")
    assert "no run has" in command("analyze points.plan results.csv --on-failure drop", 1)


def test_coarse_results_and_constant_ones(command):
    command("sample params.csv --runs 400 --task screen")
    simulate("{:.2E}")
    assert "warning: results.csv: The results are rounded" in command(
        "analyze points.plan results.csv"
    )
    command("sample params.csv --runs 400 --task screen --digits 3 --force")
    simulate("{:.2E}")
    assert "arning" not in command("analyze points.plan results.csv")
    simulate("2.5")
    assert "constant" in command("analyze points.plan results.csv -o out.json")
    assert "constant" in json.loads(Path("out.json").read_text())["outputs"][0]["warnings"][0]


def test_a_plan_is_replaced_only_by_one_that_keeps_its_runs(command):
    command("sample params.csv --runs 20")
    before = Path("points.csv").read_text()
    Path("wider.csv").write_text(Path("params.csv").read_text().replace("0,2", "0,3"))
    for other, cause in [
        ("params.csv --runs 20 --seed 1", "made with --seed 0"),
        ("params.csv --runs 10", "20 runs already"),
        ("params.csv --runs 400 --task screen", "--task sobol"),
        ("wider.csv --runs 20", "'=b' is"),
    ]:
        message = command(f"sample {other}", 1)
        assert cause in message and "--force" not in message
    assert Path("points.csv").read_text() == before
    command("sample params.csv --runs 20")
    command("sample params.csv --runs 33")
    assert Path("points.csv").read_text().startswith(before) and js.load("points.plan").runs == 33


def test_no_file_of_a_study_is_overwritten(command):
    command("sample params.csv --runs 20")
    with_results = Path("points.csv").read_text().replace("\n", ",1.5\n")
    Path("points.csv").write_text(with_results)
    assert "points.old1.csv" in command("sample params.csv --runs 33")
    assert Path("points.old1.csv").read_text() == with_results
    command("sample params.csv --runs 20 --seed 1 --force")
    assert js.load("points.old2.plan").runs == 33 and Path("points.old2.csv").exists()


def test_errors_are_one_line(command):
    command("sample params.csv --runs 20")
    simulate()
    params = Path("params.csv").read_text()
    Path("bad.csv").write_text("a,0,1\nb,2,1\n")
    for line, part in [
        ("sample bad.csv --runs 20", "bad.csv, row 2: Input 'b'"),
        ("sample none.csv --runs 20", "none.csv: No such file"),
        ("sample params.csv --runs 1", "--runs 1 is too few"),
        ("sample params.csv --runs 20 --digits 6", "--task screen"),
        ("sample params.csv --runs 20 --seed -1", "--seed"),
        ("sample params.csv --runs 20 --encoding klingon", "klingon"),
        ("sample params.csv --runs 20 -o params.csv --force", "reads this file"),
        ("sample params.csv --runs 20 -o no/points.csv", "no folder"),
        ("sample params.csv --runs 20 -o x.plan", "points file"),
        ("analyze results.csv points.plan", "results.csv is not a jaxsurr plan"),
        ("analyze points.plan points.csv", "no column of results"),
        ("analyze points.plan results.csv -o results.csv", "reads this file"),
        ("analyze points.plan results.csv -o out.xlsx", ".json"),
        ("analyze points.plan results.csv --save points.plan", "no emulator"),
    ]:
        assert part in command(line, 1)
    assert Path("params.csv").read_text() == params


@pytest.mark.parametrize("line", ["", "sample params.csv", "analyze a b --decimal dot"])
def test_wrong_arguments(line, capsys):
    with pytest.raises(SystemExit) as caught:
        main(line.split())
    assert caught.value.code == 2 and len(capsys.readouterr().err.splitlines()) == 1


@pytest.mark.parametrize(
    "library, command",
    [
        ("runs=3 is too few", "--runs 3 is too few"),
        ("or pass on_failure='drop'.", "or pass --on-failure drop."),
        ("use method='spectral', or js.screen and", "use --method spectral, or --task screen and"),
        ("leave it out with columns=.", "leave it out with --ignore."),
        ("'order=first' is not a number", "'order=first' is not a number"),
    ],
)
def test_advice_names_options_and_no_python(library, command):
    assert for_command(library) == command
