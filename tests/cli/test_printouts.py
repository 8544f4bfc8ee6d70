"""What goes into a program through placeholders, and how what comes out is read."""

import re

import pytest

from jaxsurr._cli.program.placeholders import Template
from jaxsurr._cli.program.printouts import ResultOptions, UnreadableError, read

VALUES = {"a": -1.5e-7, "wind speed": 0.1, "soil.k": 3, "t:x": "mono"}


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("--a={a} {wind speed}{soil.k}{t:x}", "--a=-0.00000015 0.13mono"),
        ("{a:10.2E}|{soil.k:03d}", " -1.50E-07|003"),
        ('{"p": {"k": {soil.k}}}', '{"p": {"k": 3}}'),
        ('{{"k": {soil.k}}} ${{HOME}} {}', '{"k": 3} ${HOME} {}'),
        ("{print $1 * { soil.k }} {print $2}", "{print $1 * 3} {print $2}"),
    ],
)
def test_placeholders_are_filled_and_other_braces_left(text, filled):
    assert Template(text, VALUES, "here").fill(VALUES) == filled


@pytest.mark.parametrize("wrong", ["{A}", "{b:.3f}", "{0}", "{wind sped}", "{soil.x}"])
def test_an_unknown_placeholder_is_refused_with_its_row(wrong):
    with pytest.raises(ValueError, match=f"deck, row 2: {re.escape(wrong)} names no input"):
        Template("{a}\nx = " + wrong, VALUES, "deck")


@pytest.mark.parametrize(
    ("text", "results"),
    [
        ("1.5", {"output": 1.5}),
        ("solver 2.1\nstep: 7\nconverged\n  0.15D+01\r\n*****\nbye", {"output": 1.5}),
        ("starting\n1.5\n", {"output": 1.5}),
        ("[1.5, 2]", {"column 1": 1.5, "column 2": 2}),
        ("1\n2\n3\n", {"output": [1, 2, 3]}),
        ("1 2 3 4 5 6 7 8 9", {"output": list(range(1, 10))}),
        ('log\n"peak, m";mean\n1.5;2\n', {"peak, m": 1.5, "mean": 2}),
        ("a,b\n1,2\n", {"a": 1, "b": 2}),
        ("# t y\n0 1.5\n1 2.5\n", {"t": [0, 1], "y": [1.5, 2.5]}),
        ("start 12:30:05\nloss = 9\nloss = 1.5 m\npeak flow: 2.", {"loss": 1.5, "peak flow": 2}),
        ("a=1.5 b=2,c=3", {"a": 1.5, "b": 2, "c": 3}),
        ("1.5\nelapsed: 2 s", {"output": 1.5, "elapsed": 2}),
        ("kwh 1.5\nshare 2", {"kwh": 1.5, "share": 2}),
        ('log 3\n{"a": 1.5, "s": {"b": [1, 2]}, "note": "ok"}', {"a": 1.5, "s.b": [1, 2]}),
        ('{\n "a": 1.5,\n "b": [\n  1,\n  2\n ]\n}\n', {"a": 1.5, "b": [1, 2]}),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_usual_printouts_are_read(text, results, encoding):
    assert read(text.encode(encoding), ResultOptions()) == results


@pytest.mark.parametrize(
    ("text", "reading", "results"),
    [
        ("kwh\n1.5", ResultOptions(is_file=True), {"kwh": 1.5}),
        ("kwh\n1.5", ResultOptions(columns=["kwh"]), {"kwh": 1.5}),
        ("y = 1,5", ResultOptions(decimal=","), {"y": 1.5}),
        ("y = 1,500.5", ResultOptions(decimal="."), {"y": 1500.5}),
        ("1,5", ResultOptions(decimal="."), {"column 1": 1, "column 2": 5}),
        ("a=nan b=2 c=3", ResultOptions(columns=["c", "2"]), {"c": 3, "b": 2}),
        ("max is 9 m\nmax is 1.5 m", ResultOptions(re.compile(r"is (\S+)")), {"output": 1.5}),
        ("1 of 2", ResultOptions(re.compile(r"(?P<a>\d) of (?P<b>\d)")), {"a": 1, "b": 2}),
    ],
)
def test_options_settle_the_rest(text, reading, results):
    assert read(text.encode(), reading) == results


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no result"),
        ("all done", "no result"),
        ("1,5", "--decimal"),
        ("y = 1,234", "--decimal"),
        ("y = 1,234.5", "--decimal"),
        ("y = NaN", "NaN or infinity for 'y'"),
        ("y = *****", "NaN or infinity for 'y'"),
        ('{"y": null}', "NaN or infinity"),
        ("1 2\n3", "unequal length"),
    ],
)
def test_what_is_in_doubt_is_a_failed_run(text, message):
    with pytest.raises(UnreadableError, match=message):
        read(text.encode(), ResultOptions())
