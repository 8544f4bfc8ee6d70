"""Tables of past runs: their reader, and `jaxsurr fit`."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._cli.tables.past_runs import Choices, read_past_runs
from jaxsurr._inputs.inputs import joint_law

RUNS = 88
RNG = np.random.default_rng(0)
TILT, STRINGS = RNG.uniform(0, 1, RUNS), RNG.integers(8, 13, RUNS)
MODULE = RNG.choice(["mono", "poly", "None"], RUNS)
KWH = TILT + 0.1 * STRINGS + (MODULE == "mono")
BASE = {"tilt": TILT, "strings": STRINGS, "module": MODULE, "kwh": KWH}
STATED = {
    "module": js.Categorical(["poly", "None", "mono"]),
    "area": 3.0,
    "strings": js.Integer(8, 12),
    "tilt": (0, 1),
}


def text(columns):
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def changed(name, value, row=3):
    """The column `name`, with another value on what is row 5 of the file."""
    return {name: [value if k == row else cell for k, cell in enumerate(BASE[name])]}


@pytest.fixture
def read(sheet):
    def run(content, stated=None, outputs=("kwh",), **choices):
        content = content if isinstance(content, str) else text(content)
        law = None if stated is None else joint_law(stated)
        return read_past_runs(sheet(content), Choices(outputs, **choices), law)

    return run


@pytest.mark.parametrize("stated", [None, js.Inputs(STATED)])
@pytest.mark.parametrize(
    "content",
    [
        text(BASE),
        text(BASE).replace(",", ";").replace(".", ","),
        "Roof study\n\n" + text(BASE) + "Made on the old cluster\n",
        text({"": range(RUNS)} | BASE),
        text(dict(reversed(BASE.items()))).replace(",", " "),
    ],
)
def test_a_table_gives_its_runs(read, content, stated):
    inputs, points, results, _ = read(content, stated)
    decoded = joint_law(inputs).decode(points)
    for name in ("tilt", "strings", "module"):
        assert decoded[name].tolist() == BASE[name].tolist()
    assert np.all(decoded.get("area", 3) == 3)
    assert results.values[:, 0].tolist() == KWH.tolist() and not results.warnings


@pytest.mark.parametrize(
    "heading, cells, warns",
    [
        ("run", np.arange(RUNS) % 20, False),
        ("Sample ID", RNG.permutation(10**6)[:RUNS], False),
        ("Lauf", range(1, RUNS + 1), False),
        ("Lauf", RNG.permutation(RUNS + 20)[:RUNS], True),
        ("time", 1_700_000_000 + 61 * np.arange(RUNS), True),
        ("file", [f"out_{k}.txt" for k in range(RUNS)], False),
        ("host", ["ada"] * RUNS, False),
        ("comment", ["", "again"] * (RUNS // 2), False),
        ("flag", ["check", *[""] * (RUNS - 1)], True),
        ("solver", ["diverged", *["ok"] * (RUNS - 1)], True),
    ],
)
def test_what_is_no_input(read, heading, cells, warns):
    found = read({heading: cells} | BASE)
    assert found.inputs.names == ("tilt", "strings", "module")
    assert found.roles[0][1].startswith("left out") and bool(found.results.warnings) == warns


@pytest.mark.parametrize(
    "heading, cells, role",
    [
        ("run", RNG.uniform(2, 3, RUNS), "Uniform"),
        ("rpm", RNG.permutation(9000)[:RUNS], "Uniform"),
        ("case", ["a", "b"] * (RUNS // 2), "category: a (50%), b (50%)"),
        ("nozzle", ["diverging", "straight"] * (RUNS // 2), "category: diverging"),
        ("tracking", ["TRUE", "False"] * (RUNS // 2), "category: false (50%), true (50%)"),
    ],
)
def test_what_is_an_input(read, heading, cells, role):
    assert read({heading: cells} | BASE).roles[0][1].startswith(f"input: {role}")


def test_the_options_choose_the_inputs(read):
    table = BASE | {"share": KWH / KWH.max()}
    assert "'share'" in read(table).results.warnings[0]
    for choices in ({"ignored": ["5"]}, {"inputs": ["Tilt,strings", "module"]}):
        found = read(table, **choices)
        assert found.inputs.names == ("tilt", "strings", "module") and not found.results.warnings
    assert read(table, outputs=["kwh", "share"]).results.values.shape == (RUNS, 2)
    assert read(table).inputs.correlation is not None
    assert read(table, independent=True).inputs.correlation is None
    found = read(BASE, categories=["strings"])
    assert found.inputs.unordered == (1, 2) and found.points[:, 1].tolist() == STRINGS.tolist()


def test_blank_results_are_failed_runs_and_blank_inputs_are_dropped_on_request(read):
    blank = changed("kwh", "")
    found = read(BASE | blank | {"seconds": blank["kwh"]})
    assert np.flatnonzero(np.isnan(found.results.values)).tolist() == [3]
    assert "another result" in found.roles[-1][1] and len(found.points) == RUNS
    found = read(BASE | changed("module", ""), drop=True)
    assert found.results.values[:, 0].tolist() == np.delete(KWH, 3).tolist()
    assert found.points[:, 0].tolist() == np.delete(TILT, 3).tolist()
    assert "row 5 lacks 'module'" in found.results.warnings[0]


@pytest.mark.parametrize("slip", ["Mono", "mono.", "mo no", "mo-no"])
def test_a_category_that_is_nearly_another_is_warned_of(read, slip):
    (warning,) = read(BASE | changed("module", slip)).results.warnings
    assert repr(slip) in warning and "'mono'" in warning


def test_categories_that_differ_in_earnest_are_not(read):
    grades = RNG.choice(["A", "A-", "A+", "v1.1", "v11"], RUNS)
    assert not read({"grade": grades} | BASE).results.warnings


@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_hash_in_a_value_is_no_comment_and_other_rows_are_counted(sheet, delimiter):
    table = text({"fuel": ["gas", "#2oil"] * (RUNS // 2)} | BASE)
    content = table + "#gas,0.5,9,mono,1.5\n# gas,0.5,9,mono,1.5\n# from 3 of our sites\n"
    file = sheet(content.replace(",", delimiter))
    found = read_past_runs(file, Choices(["kwh"]))
    assert found.results.values[:, 0].tolist() == KWH.tolist()
    assert "44 row(s) that begin like '#2oil' were taken" in file.notes[0]
    assert "2 row(s) with numbers were left out (90, 91)" in file.notes[1]
    numbered = sheet(text({"run": [f"#{k}" for k in range(RUNS)]} | BASE))
    assert len(read_past_runs(numbered, Choices(["kwh"])).points) == RUNS


def test_doubts_about_the_cells(read):
    assert "is the sum" in read(text(BASE) + f"0.5,9,mono,{KWH.sum()}\n").results.warnings[0]


@pytest.mark.parametrize(
    "table, options, match",
    [
        (BASE, {"outputs": []}, "--column: one of 'tilt'"),
        (BASE, {"outputs": ["y"]}, "--column names 'y', but the columns are 'tilt'"),
        (BASE, {"inputs": ["kwh"]}, "'kwh' two roles"),
        (BASE, {"categories": ["tilt"]}, "'tilt' has 88 values"),
        (BASE | changed("tilt", "0.5?"), {}, r"row 5: '0.5\?' is not a number in column 1 .'tilt'"),
        (BASE | changed("tilt", "NA"), {}, "row 5: input 'tilt' has no value; 1 of 88"),
        (BASE | {"tilt": [f"{x:.3f} kg" for x in TILT]}, {}, "'tilt' has units"),
        (BASE | {"f": [f"f{k}" for k in range(RUNS)]}, {"inputs": ["f"]}, "'f' is text that"),
        (BASE | changed("module", "cdte"), {"stated": STATED}, "row 5: .* no value 'cdte'"),
        (BASE | changed("strings", 9.5), {"stated": STATED}, "row 5: .* no value '9.5'"),
        (BASE, {"stated": STATED | {"z": (0, 1)}}, "no column for input 'z'"),
        (text(BASE) + "Mean,10,mono,1.5\n", {}, "row 90: 'Mean' marks a summary"),
        (text(BASE).split("\n", 1)[1], {}, "needs a header"),
        (text(BASE).replace("strings", "tilt"), {}, "2 columns are named 'tilt'"),
        ("x,kwh\n0.5,1.5\n", {}, "needs 10 runs"),
    ],
)
def test_bad_tables_name_the_cause(read, table, options, match):
    if "stated" in options:
        options = {"stated": js.Inputs(options["stated"])}
    with pytest.raises(ValueError, match=f"file.txt.*{match}"):
        read(table, **options)


def test_fit_refuses_before_it_works(command):
    Path("runs.csv").write_text(text(BASE | changed("kwh", "")))
    for options, part in [
        ("", "row 5: 'kwh' has no finite result; 1 of 88 runs failed"),
        ("-o runs.csv", "reads this file"),
        ("--on-failure drop --save runs.csv", "no emulator"),
        ("--on-failure drop --method spectral", "'strings', 'module'"),
        ("--params params.csv --ignore tilt", "--ignore is for a fit without --params"),
        ("--params params.csv", "no column for input 'a'"),
    ]:
        assert part in command(f"fit runs.csv --column kwh {options}", 1)


def test_a_workbook_with_text_and_correlated_columns(command):
    openpyxl = pytest.importorskip("openpyxl")
    rng = np.random.default_rng(1)
    a, b = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], RUNS).T
    kind = rng.permutation(["=wet", "dry"] * (RUNS // 2))
    y = a + b + 2 * (kind == "dry")
    book = openpyxl.Workbook()
    book.active.append(["case", "a", "b", "soil", "y"])
    for k, row in enumerate(zip(a.tolist(), b.tolist(), kind.tolist(), y.tolist(), strict=True)):
        book.active.append([f"c{k}", *row[:3], row[3] if k else None])
        book.active.cell(k + 2, 4).data_type = "s"
    book.save("runs.xlsx")
    said = command(
        "fit runs.xlsx --column y --on-failure drop -o out.csv -o out.json -o out.svg --save y.zip"
    )
    for part in ("case  left out", "=wet (50%), dry (50%)", "1 of 88 runs failed", "by shapley"):
        assert part in said
    assert "rank them by the Shapley effect" in Path("out.svg").read_text()

    # The truth, for the normal laws and the correlation that were estimated.
    emulator, whole = js.load("y.zip"), json.loads(Path("out.json").read_text())
    (pair,), (output,) = whole["correlations"], whole["outputs"]
    assert pair["inputs"] == ["a", "b"] and abs(pair["value"] - 0.6) < 3 * 0.64 / RUNS**0.5
    r, (s, t) = pair["value"], (law.std for law in emulator.inputs.marginals[:2])
    variance = s**2 + t**2 + 2 * r * s * t + 1
    main = np.array([(s + r * t) ** 2, (t + r * s) ** 2, 1]) / variance
    total = np.array([s**2 * (1 - r**2), t**2 * (1 - r**2), 1]) / variance
    with open("out.csv", newline="") as file:
        written = list(csv.DictReader(file))
    for name, truth in (("main", main), ("total", total), ("shapley", (main + total) / 2)):
        np.testing.assert_allclose([float(row[name]) for row in written], truth, atol=0.01)
    assert output["failed"] == 1 and output["noise"] < 0.01 and "shapley" in whole["notes"][0]
    assert all(row["shapley_low"] <= row["shapley"] for row in output["indices"])


def test_a_limit_and_a_report(command):
    Path("runs.csv").write_text(text(BASE))
    line = "fit runs.csv --column kwh --above kwh=2.9 --below 9 --report study.html"
    said = command(line)
    assert "probability above 2.9 and below 9" in said and "Wrote the report" in said
    page = Path("study.html").read_text("utf-8")
    assert f"jaxsurr {line}" in page and "“module” matters most" in page
    for options, part in [
        ("--above high", "--above takes a number"),
        ("--above kw=1", "'kw', which is no output: use 'kwh'"),
        ("--above 2 --below 1", "above < below"),
        ("--report no/study.html", "no folder"),
    ]:
        assert part in command(f"fit runs.csv --column kwh {options}", 1)
    for options, part in [("--report a.pdf", ".html"), ("--task screen --above 1", "screen")]:
        assert part in command(f"run params.csv --runs 99 {options} -- echo {{a}}", 1)
    assert not list(Path().glob("*.journal"))
