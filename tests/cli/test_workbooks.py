import datetime
import sys
import zipfile

import numpy as np
import pytest

from jaxsurr._cli.tables.files import read_sheet
from jaxsurr._cli.tables.parameters import read_parameters
from jaxsurr._cli.tables.results import read_results

openpyxl = pytest.importorskip("openpyxl")
POINTS = np.array([[0.1], [0.2], [0.3]])


@pytest.fixture
def save(tmp_path):
    def write(merge=None, **pages):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in pages.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
            if merge:
                page.merge_cells(merge)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def test_parameters_with_a_merged_group_and_a_number_typed_as_text(save):
    rows = [["Name", "Min", "Max", "Group"], ["Clay 1", 1.234, "2,5", "soil"], ["b", -1, 1e-9]]
    inputs = read_parameters(read_sheet(save("D2:D3", inputs=rows)))
    assert (inputs.names, inputs.groups) == (("Clay 1", "b"), ("soil", "soil"))
    assert [(law.low, law.high) for law in inputs.marginals] == [(1.234, 2.5), (-1, 1e-9)]


def test_results_beside_text_dates_and_errors(save):
    day = datetime.date(2024, 1, 2)
    rows = [[], ["run", "y", "day"], [3, 1.234, day], [1, "#DIV/0!", day], [2, 0.1, "later"]]
    sheet = read_sheet(save(about=[["Notes"]], runs=rows))
    assert sheet.rows[-1].number == 5 and sheet.rows[-1].cells == ["2", "0.1", "later"]
    values = read_results(sheet, ["a"], POINTS).values
    np.testing.assert_array_equal(values, [[np.nan], [0.1], [1.234]])


def test_of_several_tables_one_must_be_named(save):
    path = save(first=[[1.5]], second=[[2.5]])
    with pytest.raises(ValueError, match="'first', 'second' all hold numbers.*--sheet"):
        read_sheet(path)
    with pytest.raises(ValueError, match="no sheet 'third'"):
        read_sheet(path, worksheet="third")
    assert read_sheet(path, worksheet="second").rows[0].cells == ["2.5"]


def test_a_formula_gives_its_stored_value(save, tmp_path):
    path = save(runs=[["run", "y"], [1, "=A2*2.5"]])
    with pytest.raises(ValueError, match=r"row 2: the formula in column 2 \(B2\) has no stored"):
        read_sheet(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():
            part = old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            new.writestr(name, part.replace(b"<v></v>", b"<v>2.5</v>"))
    assert read_sheet(tmp_path / "saved.xlsx").rows[1].cells == ["1", "2.5"]


def test_the_extra_is_named_if_openpyxl_is_absent(save, monkeypatch):
    path = save(runs=[[1.5]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"jaxsurr\[excel\]"):
        read_sheet(path)


def test_a_far_cell_with_only_a_colour_makes_no_rows(save, monkeypatch):
    path = save(runs=[["run", "y"], [1, 1.5]])
    book = openpyxl.load_workbook(path)
    book.active["XFD1048576"].fill = openpyxl.styles.PatternFill("solid", fgColor="FFFFFF")
    book.save(path)
    monkeypatch.delattr(type(book.active), "iter_rows")  # it would make 17 billion cells
    assert [row.cells for row in read_sheet(path).rows] == [["run", "y"], ["1", "1.5"]]
