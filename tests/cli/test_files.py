import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurr as js
from jaxsurr._cli.tables import numbers
from jaxsurr._cli.tables.parameters import read_parameters
from jaxsurr._cli.tables.results import read_results
from jaxsurr._cli.tables.writing import points_file
from jaxsurr._inputs.joint import JointLaw

NAMES = ["a", "b"]
POINTS = np.array([[0.123456789, 5.5], [0.3, 6.25], [0.7, 7.125], [0.9, 1e-9]])
Y = [1.5, -0.025, 1234.5, 4.0]
PLAIN = "run,y\n1,1.5\n2,-0.025\n3,1234.5\n4,4\n"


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
        'run,"flow\n(m3/s)",note\n1,1.5,"a\r\n\r\n# b,\n9,9"\n2,-0.025,\n3,1234.5,c\n4,4,d\n',
        '# the 5" pipe, "wet\n' + PLAIN,
        "run,policy,y\n1,None,1.5\n2,None,-0.025\n3,None,1234.5\n4,None,4\n",
        "policy,y\nwet,1.5\nNone,-0.025\nNone,1234.5\nNone,4\n",
        "run,note,y\n1,try # 2,1.5\n2,,-0.025\n3,from 1000 to 2000 m,1234.5\n4,ok,4\n",
        "case\ty\nrun 4\t4\nrun 1\t1.5\nrun 2\t-0.025\nrun 3\t1234.5\n",
        "out_04.txt 4\nout_01.txt 1.5\nout_02.txt -0.025\nout_03.txt 1234.5\n",
        "run,y\n-,1\n" + PLAIN[6:],
        "run,y\n-,m3/s\n1,1.5\n2,-0.025\nrun,y\n-,m3/s\n3,1234.5\n4,4\n",
        "0\n1.5\n-0.025\n1234.5\n4.0\n",
        "0,1\n4,4.0\n1,1.5\n2,-0.025\n3,1234.5\n",
        ",0\n0,1.5\n1,-0.025\n2,1234.5\n3,4.0\n",
        '"run" "y"\n"1" 4 4\n"2" 1 1.5\n"3" 2 -0.025\n"4" 3 1234.5\n',
        '"","x"\n"1",1.5\n"2",-0.025\n"3",1234.5\n"4",4\n',
        PLAIN.replace("y", "débit").encode("cp1252"),
        PLAIN.replace("y", "流量").encode("cp932"),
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
        (b"\xd0\xcf\x11\xe0...", r"an \.xls workbook.*save it as \.xlsx"),
        (b"\x80\x04\x95\x01", "binary file"),
        (b"run,y\n1,2.5\xb0\n2,3\n", "row 2: '2.5°' is not a number in column 2"),
        ('run,y,note\n1,1.5,"cut\n2,2.5,ok\n', "row 2: the quote that opens column 3"),
        ('run,y,note\n1,1.5,"a\nb"\n2,x,ok\n', "row 4: 'x' is not a number"),
        ("0\n1.5\n2.5\n3.5\n", "row 1: '0' in column 1 could be a heading"),
        ("0,1\n1,1.5\n2,2.5\n3,3.5\n", "row 1: '0' in column 1 could be a heading"),
        ("0\n7\n8\n9\n7\n", "row 1: '0' in column 1 could be a heading"),
        (",y\n1,1.5\n2,2.5\n3,3.5\n", "row 2: the row labels in column 1 do not tell"),
        ("u,v,y\n2,4,1.5\n1,1,2.5\n3,2,1.5\n4,3,2.5\n", "column 1 or column 2 could be the ids"),
        ("job,y\nj12,1.5\nj11,2.5\nj13,1.5\nj14,2.5\n", "labels in column 1 are out of order"),
        ("u,v\n1.5,2.5,3.5\n2.5,2.5,3.5\n", "row 1: there are 2 headings for 3 columns"),
        ("run,y\n1,5%\n2,6%\n", "row 2: '5%' is not a number in column 2"),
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
        ("run,y,z\n1,1.5,ok\n2,0,7\n", "row 2: 'ok' is not a number in column 3 .*--column"),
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
    with pytest.raises(ValueError, match="--column names 'z', but the columns are 'y'"):
        read(PLAIN, ["z"])


@pytest.mark.parametrize("names", [["run", "id"], ["=1+1", "a,b"], ["Run", "run_id"], ["1", "2"]])
def test_a_points_file_with_results_added_reads_back(sheet, names):
    inputs = JointLaw(dict.fromkeys(names, (0, 9)))
    header, *lines = points_file(inputs, POINTS).decode().splitlines()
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
        "k\t0.5  1.5\tsoil\nq -2 1200\n",
        "# name min default max group\nk 0.5 1 1.5 soil\nq -2 0 1200 NA\n",
        "name,min,max,group,source\n-,[m],[m],,\nk,0.5,1.5,soil,a survey\nq,-2,1200,,a guess\n",
        "0,1,2,3\nk,0.5,1.5,soil\nq,-2.0,1200.0,\n",
        ",0,1,2,3\n0,k,0.5,1.5,soil\n1,q,-2.0,1200.0,\n",
        '"V1" "V2" "V3" "V4"\n"1" "k" 0.5 1.5 "soil"\n"2" "q" -2 1200 NA\n',
        '"low" "high" "group"\n"k" 0.5 1.5 "soil"\n"q" -2 1200 NA\n',
        "k,0.5,1.5,soil,unif # wet, or dry\nq,-2,1200 # in m, not ft\n",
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
        (",0,1,2\n0,x,0,1\n1\n", "row 3: expected name low high"),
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
        ("x 0.1 1.5 2.5\ny 1 2.5 3.5\n", "row 1: '2.5' stands where the group goes, in column 4"),
        ("x 1 5 10\ny 2 4 10\n", "row 1: '10' stands where the group goes"),
        ("x 0 0.5 1\ny 0 0.2 1\n", "row 1: '1' stands where the group goes"),
        ("x 2 0.5 3 weibull\n", "row 1: '3' stands where the group goes"),
        ("x 0 1 soil\ny 5 10 Log-Normal\n", "row 2: 'Log-Normal' stands where the group goes"),
        ("x 0 1 U\ny 5 10 N\n", "row 1: 'U' stands where the group goes"),
        ("x,0,1,soil # wet\n", "row 1: the # in column 4"),
        ("x 10 12 Zone # 1 norm\n", "row 1: the # in column 4"),
        ("x,10,12, # 1,norm\n", "row 1: the # in column"),
        ("0,1,2\n1,0,1\n2,0,1\n", "row 1: '0' in column 1 could be an input's name"),
        ("x 500 270 NA lognorm\n", "row 1: input 'x' would go beyond .* logarithm"),
        ("name,min,max,scale\nx,1,9,log\n", "row 1: cannot place column 'scale'"),
        ("x,0,1\ny,1,3\nTotal,1,4\n", "row 3: this row adds up"),
    ],
)
def test_bad_parameters_name_file_row_and_cause(sheet, content, match):
    with pytest.raises(ValueError, match=f"file.txt.*{match}"):
        read_parameters(sheet(content))


@pytest.mark.parametrize("delimiter", ["\t", ",", ";", ", "])
@pytest.mark.parametrize(
    "name", ["Clay 1", "Layer 10 2000", "Pump # 1", "Site 1 # a", "1000 m depth"]
)
def test_names_and_groups_are_kept_as_typed(sheet, delimiter, name):
    rows = [[name, "100", "200", "Zone # 1", "norm"], [f"{name}0", "100", "200", "Na"]]
    inputs = read_parameters(sheet("".join(delimiter.join(row) + "\n" for row in rows)))
    assert (inputs.names, inputs.groups) == ((name, f"{name}0"), ("Zone # 1", "Na"))
    assert [type(law.public()) for law in inputs.marginals] == [js.Normal, js.Uniform]
    bare = read_parameters(sheet(delimiter.join(rows[0][:3])))
    assert (bare.names, bare.marginals[0].low) == ((name,), 100)


@pytest.mark.parametrize("groups", [("1", "1", "2"), ("alpha", "beta", "gamma")])
def test_groups_that_only_resemble_numbers_or_laws(sheet, groups):
    content = "".join(f"{name} 0 1 {group}\n" for name, group in zip("abc", groups, strict=True))
    assert read_parameters(sheet(content)).groups == groups


def test_a_hash_in_quotes_starts_no_comment(sheet):
    assert read_parameters(sheet('a,0,1,"Zone # B" # wet\n')).groups == ("Zone # B",)


def test_a_code_page_is_told_by_the_names_or_else_noted(sheet):
    content = "run,длина,поток\n1,0.1235,1.5\n".encode("cp1251")
    known = sheet(content, names=["длина"])
    assert read_results(known, ["длина", "b"], POINTS).names == ["поток"] and not known.notes
    assert "cp1252" in sheet(content).notes[0]
    with pytest.raises(ValueError, match="row 1: the text is not utf-8"):
        sheet(content, encoding="utf-8")


def test_units_are_not_taken_for_headings(sheet):
    content = "depth,width\nm,m\n" + "".join(f"{y},2.5\n" for y in Y)
    assert read_results(sheet(content), NAMES, POINTS).names == ["depth", "width"]


@pytest.mark.parametrize("content", ['"run" "y"\n"1" 1 1.5\n"2" 4 4\n', ",y\n0,1.5\n3,4.0\n"])
def test_frames_that_lack_runs(sheet, content):
    values = read_results(sheet(content), NAMES, POINTS).values
    np.testing.assert_array_equal(values, [[1.5], [np.nan], [np.nan], [4]])


def test_a_column_of_words_is_noted_and_a_bad_status_warned_of(sheet):
    table = sheet("run,y,status\n1,1.5,ok\n2,0,crashed\n3,,crashed\n")
    (warning,) = read_results(table, NAMES, POINTS).warnings
    assert "Row 3 says 'crashed'" in warning and "kind: 1" in warning
    assert "'status' was left out" in table.notes[0]


@pytest.mark.parametrize("form", ["{:.6f}", "{:.4e}", "{!r}", "{:g}", "{:.0f}"])
@pytest.mark.parametrize("scale", [1e3, 1e-7])
def test_a_last_number_that_is_cut_is_never_taken_silently(sheet, form, scale):
    y = (scale * np.random.default_rng(0).uniform(1, 9, 12)).tolist()
    whole = "run,y\n" + "".join(f"{k + 1},{form.format(v)}\n" for k, v in enumerate(y))
    right = read_results(sheet(whole), NAMES, np.zeros((12, 2)))
    assert not right.warnings
    for cut in range(1, len(form.format(y[-1])) + 1):
        try:
            found = read_results(sheet(whole[:-cut]), NAMES, np.zeros((12, 2)))
        except ValueError as error:
            assert "row 13" in str(error) and cut > 1
        else:
            assert found.warnings or np.allclose(found.values, right.values, 1e-10, 0)


def test_a_first_run_that_lacks_a_number_is_no_header(sheet):
    found = read_results(sheet("u,v\n,2.5\n1.5,３.5\n2.5,4.5\n3.5,5.5\n"), NAMES, POINTS)
    assert found.names == ["u", "v"]
    np.testing.assert_array_equal(found.values[:2], [[np.nan, 2.5], [1.5, 3.5]])


def test_a_stray_byte_spoils_no_other_letter(sheet):
    assert sheet("côté,é".encode() + b"\xeb,1\n").rows[0].cells[0] == "côté"


@pytest.mark.parametrize("content", ["a 0 1\n#b 0 1 NA unif\n", "z,0\nname,min,max\na,0,1\n"])
def test_a_row_of_numbers_that_is_left_out_is_counted(sheet, content):
    file = sheet(content)
    assert read_parameters(file).names == ("a",)
    assert "1 row(s) with numbers were left out" in file.notes[0]
