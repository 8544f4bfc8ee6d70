"""Integers, booleans, categories and correlations: in parameter, points and results files."""

import csv
from pathlib import Path

import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._cli.tables.levels import levels_of
from jaxsurr._cli.tables.parameters import read_parameters
from jaxsurr._cli.tables.results import read_results
from jaxsurr._cli.tables.writing import points_file
from jaxsurr._inputs.inputs import joint_law

PLAIN = """\
tilt 0 60.5
strings integer 8 12 group=pv
tracking boolean 0.25
module category mono=0.5 "thin film"=0.5 group=pv
correlation tilt strings -0.5
"""
ROWS = [next(csv.reader([line], delimiter=" ")) for line in PLAIN.splitlines()]
INPUTS = js.Inputs(
    {
        "tilt": (0, 60.5),
        "strings": js.Integer(8, 12),
        "tracking": js.Categorical([False, True], [0.75, 0.25]),
        "module": js.Categorical(["mono", "thin film"], [0.5, 0.5]),
    },
    correlation={("tilt", "strings"): -0.5},
)
POINTS = np.array([[1.5, 8, 0, 1], [2.5, 12, 1, 0], [3.5, 9, 1, 1]])


def joined(delimiter):
    return "".join(delimiter.join(row) + "\n" for row in ROWS)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace(".", ","),
        "# name low high\n" + PLAIN.replace("\n", "  # a comment\n"),
        PLAIN.replace("0.25", "25%").replace("=0.5", "=1/2").replace("integer", "Int"),
        PLAIN.replace("integer 8 12 group=pv", "8 12 pv integer"),
        "correlation strings tilt -0.5\n" + PLAIN[: PLAIN.index("corr")],
        joined(","),
        joined("\t\t"),
        "Roof\n" + joined(";").replace(".", ","),
        "name,low,high,group\n" + joined(","),
        "name,dist,low,high,group,values\ntilt,,0,60.5\nstrings,integer,8,12,pv\n"
        'tracking,boolean,,,,0.25\nmodule,category,,,pv,"mono=0.5, thin film=0.5"\n'
        "correlation,tilt,strings,-0.5\n",
    ],
)
def test_the_rows_as_people_write_them(sheet, content):
    inputs = read_parameters(sheet(content))
    assert repr(inputs) == repr(INPUTS) and inputs.groups == (None, "pv", None, "pv")


@pytest.mark.parametrize("delimiter", [" ", ",", ";", "\t"])
@pytest.mark.parametrize(
    "row, values",
    [
        ("boolean", (False, True)),
        ("category low high", ("low", "high")),
        ("category T1 T2", ("T1", "T2")),
        ("category 10 2.5 -1", (10, 2.5, -1)),
        ("category 3.9 3.10", ("3.9", "3.10")),
        ("category 01 02", ("01", "02")),
        ("category None=0.5 NA=0.5", ("None", "NA")),
    ],
)
def test_a_file_of_one_category(sheet, delimiter, row, values):
    (law,) = read_parameters(sheet(f"x {row}\n".replace(" ", delimiter))).marginals
    assert repr(law.values) == repr(values)


@pytest.mark.parametrize(
    "content",
    [
        "correlation 0 1\ncategory 0 1\n",
        "name,group,low,high\ncorrelation,soil,0,1\ncategory,category,0,1\n",
        "name,unit,low,high\ncorrelation,-,0,1\ncategory,boolean,0,1\n",
        "name,category,low,high\ncorrelation,soil,0,1\ncategory,rain,0,1\n",
    ],
)
def test_a_keyword_is_a_name_wherever_salib_has_names(sheet, content):
    expected = js.Inputs({"correlation": (0, 1), "category": (0, 1)})
    assert repr(read_parameters(sheet(content))) == repr(expected)


@pytest.mark.parametrize(
    "rows, match",
    [
        ("n integer 1.5 4", "row 3: Input 'n': low must be a whole number"),
        ("n integer 5 4", "row 3: Input 'n': low .5. is above"),
        ("n integer 1 9 2", "row 3: input 'n': expected name integer low high"),
        ("n integer one 9", "row 3: 'one' is not a number in column 3 for input 'n'"),
        ("n 1 9 integer", "row 3: 'integer' stands where the group goes"),
        ("n integr 1 9", "row 3: 'integr' .* for input 'n'.* integer, boolean or category"),
        ("t boolean 1", "row 3: input 't': '1' is no probability"),
        ("t 0 5 NA boolean", "row 3: input 't': a boolean has no bounds"),
        ("m category x=0.5 y=0.4", "row 3: Input 'm': the probabilities sum to 0.9"),
        ("m category x=0.5 y", "row 3: input 'm': 'y' is not value=probability"),
        ("m category x = 0.5 y = 0.5", "row 3: input 'm': expected name category"),
        ("m category x 0.4 y 0.6", "row 3: input 'm': the numbers look like probabilities"),
        ("m category x:0.4 y:0.6", "row 3: input 'm': the numbers look like probabilities"),
        ("m category x x", "row 3: Input 'm': the category 'x' appears 2 times"),
        ("m category x,y,z", "row 3: input 'm': .* two or more values"),
        ("m category x y NA", "row 3: input 'm': the last value is 'NA'"),
        ("m category x y #wet", "row 3: input 'm': the # in column 5"),
        ("m x y z category", "row 3: input 'm': expected name category"),
        ("a boolean", "row 3: input 'a' is on row 1 already"),
        ("correlation a z 0.5", "row 3: the correlation names 'z'"),
        ("correlation a a 0.5", "row 3: the correlation names 'a' twice"),
        ("correlation a b", "row 3: expected correlation name name value"),
        ("correlation a b 1.5", "row 3: The correlation of 'a' and 'b' is 1.5"),
        ("correlation a b 0.5\ncorrelation b a 0.5", "row 4: 'b' and 'a' .* on row 3 already"),
        ("m category x y z\ncorrelation a m 0.5", "row 4: Input 'm' has over two categories"),
        (
            "c 0 1\ncorrelation a b 0.9\ncorrelation b c 0.9",
            "rows 4, 5: the correlation is not positive definite.*'a', 'b', 'c'",
        ),
    ],
)
def test_errors_name_the_row_and_the_input(sheet, rows, match):
    with pytest.raises(ValueError, match=f"file.txt, {match}"):
        read_parameters(sheet(f"a 0 1\nb 0 1 soil\n{rows}\n"))


def test_points_have_whole_numbers_and_text_that_is_no_formula(tmp_path):
    path = tmp_path / "points.csv"
    path.write_bytes(points_file(joint_law(INPUTS), POINTS))
    assert path.read_text().splitlines()[1:3] == ["1,1.5,8,false,thin film", "2,2.5,12,true,mono"]
    odd = js.Inputs({"x": js.Categorical(["=1+1", "-1.50", "a,b"]), "n": js.Integer(-2, 2)})
    path.write_bytes(points_file(joint_law(odd), np.array([[0.0, -2], [1, 0], [2, 2]])))
    assert path.read_text().splitlines()[1:] == ["1,'=1+1,-2", "2,-1.50,0", '3,"a,b",2']
    assert [levels_of(joint_law(odd))[0].code(cell, ".") for cell in ("'=1+1", "=1+1", "-1.5")] == [
        0,
        0,
        1,
    ]


ECHO = "2,2.5,12,true,mono,0.25\n1,1.5,8,false,thin film,7.5\n3,3.5,9,true,thin film,1.5\n"
HEADER = "run,tilt,strings,tracking,module,y\n"


@pytest.mark.parametrize(
    "content",
    [
        HEADER + ECHO,
        ECHO,
        HEADER + ECHO.upper().replace(",12,", ",12.0,"),
        HEADER + ECHO.replace("true", "1").replace("false", "0"),
        (HEADER + ECHO).replace(",", ";").replace(".", ",").replace("true", "WAHR"),
    ],
)
def test_results_may_repeat_the_points(sheet, content):
    table = sheet(content)
    results = read_results(table, INPUTS.names, POINTS, levels=levels_of(joint_law(INPUTS)))
    assert results.values.tolist() == [[7.5], [0.25], [1.5]]
    assert not any("left out" in note for note in table.notes)


@pytest.mark.parametrize(
    "old, new, match",
    [
        (",12,", ",11,", "'strings' is 11, but 12"),
        ("mono", "thin film", "'module' is thin film, but mono"),
        ("mono", "0", "'module' is 0, but mono"),
        ("12,true", "12,false", "'tracking' is false, but true"),
    ],
)
def test_a_repeated_value_must_be_the_planned_one(sheet, old, new, match):
    table = sheet(HEADER + ECHO.replace(old, new))
    with pytest.raises(ValueError, match=f"row 2: {match} in run 2"):
        read_results(table, INPUTS.names, POINTS, levels=levels_of(joint_law(INPUTS)))


def test_a_study_continues_only_with_its_categories_and_correlations(command):
    Path("roof.txt").write_text(PLAIN)
    assert "mono (50%), thin film (50%)" in command("sample roof.txt --runs 16")
    with open("points.csv", newline="") as file:
        written = list(csv.DictReader(file))
    decoded = joint_law(INPUTS).decode(js.load("points.plan").points)
    assert [row["module"] for row in written] == decoded["module"].tolist()
    assert [int(row["strings"]) for row in written] == decoded["strings"].tolist()
    assert "Kept" not in command("sample roof.txt --runs 16")
    for old, new, cause in [("mono", "poly", "'module' is"), ("-0.5", "0.5", "correlation -0.5")]:
        Path("roof.txt").write_text(PLAIN.replace(old, new))
        assert cause in command("sample roof.txt --runs 16", 1)
