import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurr as js
from jaxsurr._cli import numbers
from jaxsurr._cli.parameters import read_parameters
from jaxsurr._cli.results import read_results
from jaxsurr._cli.tables import read_sheet
from jaxsurr._cli.writing import write_points

NAMES = ["a", "b"]
POINTS = np.array([[0.123456789, 5.5], [0.3, 6.25], [0.7, 7.125], [0.9, 1e-9]])
Y = [1.5, -0.025, 1234.5, 4.0]
PLAIN = "run,y\n1,1.5\n2,-0.025\n3,1234.5\n4,4\n"


@pytest.fixture
def sheet(tmp_path):
    def read(content, **options):
        path = tmp_path / "file.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_sheet(path, **options)

    return read


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_keep_every_digit(x):
    for text in (repr(x), f"{x:.16E}", f"{x:.16E}".replace("E", "D")):
        assert numbers.parse(text, ".") == numbers.parse(text.replace(".", ","), ",") == x


@pytest.mark.parametrize(
    "text", ["1_000", "0x10", "1.2.3", "5%", "1e", "12-345", "2024-01-02", "."]
)
def test_what_is_no_number(text):
    assert not numbers.is_number(text) and numbers.parse_failure(text) is None


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.encode("utf-32"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",,\n,,,\n\n"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", " ").replace(".", ","),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Results of 3 May, model 2\n\n" + PLAIN,
        "Run 12 of the model\n" + PLAIN.replace(",", "  "),
        "run,y\n,[m]\n" + PLAIN[6:],
        "run,y\n3,1234.5\n4,4\n\ufeffrun,y\n1,1.5\n2,-0.025\n",
        'Y,Run ID\n"1,234.5",3\n4,4\n1.5,1\n\u22120.025,2',
        "id;y\n4;4\n3;1.234,5\n2;-0,025\n1;1,5\n",
        "Lauf;y\n4;4\n3;1 234,5\n2;-2,5E-2\n1;1,5\n",
        "  4  0.4D+01\n  2 -0.25D-01\n  3  1234.5d0\n  1  .15Q1\n",
        "# run y\n4.0e+00 4.0\n3.0e+00 1234.5\n2.0e+00 -0.025\n1.0e+00 1.5\n",
        "1.50000000e+00\n-2.50000000e-02\n1.23450000e+03\n4.00000000e+00\n",
        "y, in m\n1,5\n-0,025\n1234,5\n4\n",
        "1,5\n-0,025\n1234,5\n4,0\n",
        ",y,case\n0,4,4\n1,1.5,1\n2,-0.025,2\n3,1234.5,3\n",
        "case,line,y\n4,1,4\n1,2,1.5\n2,3,-0.025\n3,4,1234.5\n",
        ",y\n3,4\n0,1.5\n1,-0.025\n2,1234.5\n",
        ",run,y,status\n7,1,1.5,ok\n8,2,-0.025,ok\n9,3,1234.5,ok\n5,4,4,ok\n",
        "run,A,B,y\n1,0.1235,5.5,1.5\n2,0.3,6.25,-0.025\n4,0.9,0.000,4\n3,0.7,7.12,1234.5\n",
        "0.12345679 5.5 1.5\n0.3 6.25 -0.025\n0.7 7.125 1234.5\n0.9 1e-9 4\n",
    ],
)
def test_results_as_people_save_them(sheet, content):
    assert read_results(sheet(content), NAMES, POINTS).values.tolist() == [[y] for y in Y]


@pytest.mark.parametrize(
    "mark", ["NaN", "-nan(ind)", "", "NA", "#N/A", "#DIV/0!", "*******", "1.#INF", "-Infinity"]
)
@pytest.mark.parametrize("row", [0, 2])
def test_marks_of_a_failed_run(sheet, mark, row):
    cells = [mark if k == row else str(y) for k, y in enumerate(Y)]
    files = ["".join(f"{k + 1},{cell}\n" for k, cell in enumerate(cells))]
    for content in files + ["\n".join(cells)] * bool(mark):
        values = read_results(sheet(content), NAMES, POINTS).values[:, 0]
        assert not math.isfinite(values[row])
        assert np.delete(values, row).tolist() == np.delete(Y, row).tolist()


@pytest.mark.parametrize(
    "content, match",
    [
        ("", "no rows"),
        ("run,y\n", "no numbers"),
        (b"PK\x03\x04...", "save it as CSV"),
        ("run,débit\n1,2.5".encode("cp1252"), "row 1: .*--encoding"),
        ("1.5\n2.5\n3.5\n", "row 3: there are 3 rows .* 4 runs"),
        ("1.5\n2.5\n3.5\n4.5\n5.5\n", "row 5: there are 5 rows"),
        (PLAIN.replace("1,1.5", "1,1.5O"), "row 2: '1.5O' is not a number"),
        (PLAIN.replace("1,1.5", "one,1.5"), "row 2: 'one' is not a run id"),
        (PLAIN.replace("1,1.5", "1,1.\0\0"), "row 2: .* is not a number"),
        (PLAIN.replace("4,4", "0,4"), "row 5: '0' is not a run id from 1 to 4"),
        (PLAIN.replace("4,4", "2,4"), "row 5: run 2 is on row 3 already"),
        (PLAIN.replace("4,4", "4,4,5"), "row 5: there are 3 cells"),
        (PLAIN + "Total,1239.975\n", "row 6: 'Total' is not a run id"),
        ("run u v\n1 2.5 3.5\n2 4.5\n", "row 3: there are 2 cells"),
        ("run;y\n1;1.5\n2;2,5\n", "row 3: '2,5' does not have the file's decimal point"),
        ("run;y\n1;1.234\n2;5\n", "row 2: '1.234' could be 1234 or 1.234"),
        ("1,5\n2,7\n3,1\n4,9\n", "row 1: '1,5' could be one number or two"),
        ("run,y,status\n1,1.5,ok\n2,0,crashed\n", "row 2: 'ok' is not a number .*--column"),
        ("run,a,b\n1,0.123456789,5.5\n", "no column of results"),
        ("run,y,y\n1,1.5,2.5\n", "2 columns are named 'y'"),
        ("run,a,y\n1,0.1235,1\n2,0.32,1\n", "row 3: 'a' is 0.32, but 0.3 in run 2 .* another plan"),
        ("0.3 6.25 8\n0.12345679 5.5 2\n0.7 7.125 3\n0.9 1e-9 4\n", "row 1: .*out of order"),
    ],
)
def test_bad_results_name_file_row_and_cause(sheet, content, match):
    with pytest.raises(ValueError, match=f"file.txt.*{match}"):
        read_results(sheet(content), NAMES, POINTS)


def test_options_settle_what_is_ambiguous(sheet):
    def read(content, wanted=(), **options):
        results = read_results(sheet(content, **options), NAMES, POINTS, wanted)
        return results.names, results.values.ravel().tolist()

    assert read("1,5\n2,7\n4,1\n3,9\n", decimal=",")[1] == [1.5, 2.7, 4.1, 3.9]
    assert read("1,5\n2,7\n4,1\n3,9\n", decimal=".")[1] == [5, 7, 9, 1]
    assert read("run,y\n1,5\n2,7\n4,1\n3,9\n")[1] == [5, 7, 9, 1]
    assert read("run;y\n1;1.234\n", decimal=",")[1][0] == 1234
    assert read("run,débit\n1,2.5".encode("cp1252"), encoding="cp1252")[0] == ["débit"]
    assert read("u,v,log\n1.5,1,a\n2,2,b\n3,5,c\n4,7,d", ["v"]) == (["v"], [1, 2, 5, 7])
    assert read("1.5 1\n2 2\n3 5\n4 7", ["2"]) == (["column 2"], [1, 2, 5, 7])
    with pytest.raises(ValueError, match="no output column 'z', only 'y'"):
        read(PLAIN, ["z"])


@pytest.mark.parametrize("names", [["run", "id"], ["=1+1", "a,b"], ["Run", "run_id"], ["1", "2"]])
def test_a_points_file_with_results_added_reads_back(sheet, tmp_path, names):
    write_points(tmp_path / "points.csv", names, POINTS)
    header, *lines = (tmp_path / "points.csv").read_text().splitlines()
    assert "=" not in header or ",'=1+1," in header
    np.testing.assert_array_equal(np.loadtxt(lines, delimiter=",")[:, 1:], POINTS)
    rows = [f"{line},{y}" for line, y in zip(lines, Y, strict=True)]
    results = read_results(sheet("\n".join([f"{header},y", *rows[::-1]])), names, POINTS)
    assert results.names == ["y"] and results.values.ravel().tolist() == Y


@pytest.mark.parametrize(
    "content",
    [
        "k 0.5 1.5 soil\nq -2 1200 NA\n",
        "# inputs\nk,0.5,1.5,soil,unif\r\n\r\nq, -2, 1.2D+03, NA, unif  # flow\r\n",
        "k\t\t0.5\t1.5\tsoil\nq\t-2\t\t1200\n".encode("utf-16"),
        "River model;;;\nName;Min;Max;Group\nk;0,5;1,5;soil\n;;;\nq;-2;1.200;\n".encode(
            "utf-8-sig"
        ),
        "River model\nk;0,5;1,5;soil\nq;-2;1200\n",
        "Study 3 of 4\nname lower upper group\nk 0,5 1,5 soil\nq -2 1200\n",
        "unit,group,high,low,parameter\nm,soil,1.5,0.5,k\nm/s,,1200,-2,q\n",
        '"k"|"0.5"|"1.5"|"soil"\n"q"|"-2"|"1,200"|""\n',
    ],
)
def test_parameters_as_people_save_them(sheet, content):
    inputs = read_parameters(sheet(content))
    assert (inputs.names, inputs.groups) == (("k", "q"), ("soil", None))
    assert [(law.low, law.high) for law in inputs.marginals] == [(0.5, 1.5), (-2, 1200)]


def test_every_law_of_salib(sheet):
    inputs = read_parameters(
        sheet(
            "a 1 2 NA norm\nb 1 2 NA lognorm\nc 1 2 NA logunif\nd 1 2 NA weibull\n"
            "e 4 0.25 NA triang\nf 2 4 0.25 1 triang\ng 0 9 3 2 1 truncnorm\nh 5 5\n"
        )
    )
    laws = [js.Normal(1, 2), js.LogNormal(1, 2), js.LogUniform(1, 2), js.Weibull(1, 2)]
    laws += [js.Triangular(0, 1, 4), js.Triangular(2, 2.5, 4), js.TruncatedNormal(3, 2, 0, 9), 5]
    assert repr(inputs) == repr(js.Inputs(laws, names=list("abcdefgh")))


@pytest.mark.parametrize(
    "content, match",
    [
        ("x,-pi,pi\ny,0,1\nz,0,1\n", "row 1: '-pi' is not a number"),
        ("x 0 1\ny,0,1\nz,0,1\n", "row 1: expected name low high"),
        ("x,0,1\ny,0\n", "row 2: expected name low high"),
        ("x,0,1\ny,2,1\n", "row 2: Input 'y'"),
        ("x,0,1\ny,0,nan\n", "row 2: Input 'y'"),
        ("x,0,1\nx,0,2\n", "row 2: input 'x' is on row 1 already"),
        ("x,0,1,norm\n", "row 1: 'norm' stands where the group goes"),
        ("x,0,1,5\ny,0,1\n", "row 1: '5' stands where the group goes"),
        ("x,0,1,NA,gauss\n", "row 1: Input 'x': 'gauss' is not one of"),
        ("name,min,max,Verteilung\nx,0,1,norm\n", "row 1: cannot place column 'Verteilung'"),
        ("name,min,max\nx,,1\n", "row 2: a bound is missing"),
        ("name,min,max\n", "no inputs"),
        ("x,0,1\ny,1,3\nTotal,1,4\n", "row 3: this row adds up"),
    ],
)
def test_bad_parameters_name_file_row_and_cause(sheet, content, match):
    with pytest.raises(ValueError, match=f"file.txt.*{match}"):
        read_parameters(sheet(content))
