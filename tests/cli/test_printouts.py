"""What goes into a program through placeholders, and how what comes out is read."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsurr._cli.program import labels
from jaxsurr._cli.program.accounts import account
from jaxsurr._cli.program.placeholders import Slot, Template
from jaxsurr._cli.program.printouts import ResultOptions, UnreadableError, read
from jaxsurr._cli.program.value_formats import check_formats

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
        ("drag = 1\nFinal: drag = 2", {"drag": 2}),
        ("step 1: loss = 3\nstep 2: loss = 2", {"loss": 2}),
        ("inlet: p = 1\noutlet: p = 2", {"inlet: p": 1, "outlet: p": 2}),
        ("inlet:\n  p: 1\noutlet:\n  p: 2\n  t: 3", {"inlet: p": 1, "outlet: p": 2, "t": 3}),
        ("{'lift': 1.5, 'drag': -2e-3}", {"lift": 1.5, "drag": -2e-3}),
        (
            "{'a': np.float64(1.5), 'b': array([1., 2.]), 'ok': True}",
            {"a": 1.5, "b": [1, 2], "ok": 1},
        ),
        (
            "{'a': Array(1.5, dtype=float32), 'b': tensor([1., 2.], grad_fn=<Add>)}",
            {"a": 1.5, "b": [1, 2]},
        ),
        ("Result: {'a': 1.5, 'note': 'x = 3, y: 4'}", {"a": 1.5}),
        ("Result(lift=1.5, drag=2)", {"lift": 1.5, "drag": 2}),
        ("(np.float64(1.5), 2.0)", {"column 1": 1.5, "column 2": 2}),
        ("[1.  2.  3. 4. 5.\n 6.  7.  8. 9.]", {"output": [1, 2, 3, 4, 5, 6, 7, 8, 9]}),
        ("[[1. 2.]\n [3. 4.]\n [5. 6.]]", {"column 1": [1, 3, 5], "column 2": [2, 4, 6]}),
        ("(1.5, array([1., 2.]))", {"column 1": 1.5, "column 2": [1, 2]}),
        ("y = [1. 2.\n 3.]\nz: 4 5", {"y": [1, 2, 3], "z": [4, 5]}),
        ("flow [1. 2.]", {"flow": [1, 2]}),
        ('{"a":[1,2],"b":1,"c":2,}', {"a": [1, 2], "b": 1, "c": 2}),
        ('{\n "a": [\n 1,\n 2,\n ],\n "b": 3, // c\n}', {"a": [1, 2], "b": 3}),
        ('[{"t": 0, "y": 1.5}, {"t": 1, "y": 2.5}]', {"t": [0, 1], "y": [1.5, 2.5]}),
        ('[{"id": "m", "v": 1.5}, {"id": "sag", "v": 2}]', {"m": 1.5, "sag": 2}),
        (
            '{"r": [{"unit": "m", "name": "a", "y": 1}, {"unit": "s", "name": "error", "y": 2}]}',
            {"r.a": 1, "r.error": 2},
        ),
        (
            "[R(n='a', x=1, y=2), R(n='b', x=3, y=4)]",
            {"a.x": 1, "a.y": 2, "b.x": 3, "b.y": 4},
        ),
        ('[{"day": "2024-01-01", "y": 1}, {"day": "2024-01-02", "y": 2}]', {"y": [1, 2]}),
        ("mass,1.5\nstatus,ok\ncost,3", {"mass": 1.5, "cost": 3}),
        ("case,error\nbase,1.5", {"error": 1.5}),
        ("case,mass\nbase,1.5\ncase,cost\nbase,3", {"cost": 3}),
        ("name,value\nerror,1.5\nfailed,0", {"error": 1.5, "failed": 0}),
        ("Warning: failed to open the cache\ny = 1.5", {"y": 1.5}),
        ("[1] 1 2 3\n[4] 4 5 6", {"output": [1, 2, 3, 4, 5, 6]}),
        ("tf.Tensor(1.5, shape=(), dtype=float32)", {"output": 1.5}),
        ("\x1b]0;job\x07\x1b[38:5:9my = 1.5\x1b(B\x1b[m\r\n", {"y": 1.5}),
        ("1.5e+00 mass\n-2.0e+00 stress", {"mass": 1.5, "stress": -2}),
        ("mass 1.5 kg\npeak stress 2.5\nNa 3", {"mass": 1.5, "peak stress": 2.5, "Na": 3}),
        ("lift 1.5 drag 2.5", {"lift": 1.5, "drag": 2.5}),
        (
            "Peak stress (MPa, max): 1\nL/D = 2\nT[0] = 3\nf(x) = 4",
            {"Peak stress (MPa, max)": 1, "L/D": 2, "T[0]": 3, "f(x)": 4},
        ),
        (
            "Cost, total: 1\nC:N ratio = 2\n95th pct.: 3\n% loss: 4",
            {"Cost, total": 1, "C:N ratio": 2, "95th pct.": 3, "% loss": 4},
        ),
        ("drag ........ 1.5\nT at 10 s = 2", {"drag": 1.5, "T at 10 s": 2}),
        ("a = 1.5 m b = 2 m/s, c=45%; cost: $40", {"a": 1.5, "b": 2, "c": 45, "cost": 40}),
        ("Converged after 12 steps, y = 1.5, 3 restarts", {"y": 1.5}),
        ("y = 1.5 # was x = 2\n# z = 3", {"y": 1.5}),
        ("INFO:root:drag = 1.5\nINFO:root:lift:2", {"drag": 1.5, "lift": 2}),
        ("2024-01-02 12:30:05,123 - model - INFO - drag = 1.5", {"drag": 1.5}),
        ("[12:30:05] [main] drag = 1.5\n12:30:06 lift = 2", {"drag": 1.5, "lift": 2}),
        ('[1] "y = 1.5"', {"y": 1.5}),
        ("[1] 1.5 2.5", {"column 1": 1.5, "column 2": 2.5}),
        ("lift =\n\n  1.5\n\ndrag:\n - 1\n - 2", {"lift": 1.5, "drag": [1, 2]}),
        ("1 0.5\n2 0.25\nResult:\n1.5", {"Result": 1.5}),
        ("<r>\n<mass unit='kg'>1.5</mass><n>2</n>\n</r>", {"mass": 1.5, "n": 2}),
        ("mass,stress\nkg,MPa\n1.5,2", {"mass": 1.5, "stress": 2}),
        (
            "t (s)  peak flow\n-----  ------\n0 1.5\n1 2.5",
            {"t (s)": [0, 1], "peak flow": [1.5, 2.5]},
        ),
        ("case,mass,status,stress\nbase,1.5,ok,2", {"mass": 1.5, "stress": 2}),
        ("case,mass\nbase,1.5", {"mass": 1.5}),
        ("name,value,unit\nLayer 1,1.5,m\npeak stress,2,MPa", {"Layer 1": 1.5, "peak stress": 2}),
        ("day,flow\n2024-01-01,1.5\n2024-01-02,2.5", {"flow": [1.5, 2.5]}),
        ("t,y\n0,1.5\n1,2.5\nTotal,4", {"t": [0, 1], "y": [1.5, 2.5]}),
        ("     a    b\n0  1.5  2.0\n1  2.5  3.0", {"a": [1.5, 2.5], "b": [2, 3]}),
        (",a\n0,1.5\n1,2.5", {"a": [1.5, 2.5]}),
        ("lift    1.5\ndrag    2.0\ndtype: float64", {"lift": 1.5, "drag": 2}),
        ("| a | b |\n|---|---|\n| 1.5 | 2 |", {"a": 1.5, "b": 2}),
        ('"unit","value","name"\n"kg","1.5","mass"\n"m","2","sag"', {"mass": 1.5, "sag": 2}),
        ('note,a,b\n"two\nlines; or\tso",1.5,2\nTotal,1.5,2', {"a": 1.5, "b": 2}),
        ("sag ....... 1\nStress, peak [MPa] .. 2", {"sag": 1, "Stress, peak [MPa]": 2}),
        ("m.py:12: slow\nx = [1, 2]\ny 1.5\nz 2", {"x": [1, 2], "y": 1.5, "z": 2}),
        ("a = 1\n" + "step 7: loss = 9\n" * 300 + "step 8: loss = 2", {"a": 1, "loss": 2}),
        ("range 1.5, 2.5", {"range": [1.5, 2.5]}),
        ("a;b\n1,5;2", {"a": 1.5, "b": 2}),
        ("step 7\n1.5 2.5\n2 warnings", {"column 1": 1.5, "column 2": 2.5}),
        ("10%\r100%\r\x1b[2K\x1b[1my = 1.5\x1b[0m", {"y": 1.5}),
        ("y = 1 2 3\n4 5 6\n7", {"y": [1, 2, 3, 4, 5, 6, 7]}),
        ("y = 1 2\n    3 4\nz = 2", {"y": [1, 2, 3, 4], "z": 2}),
        ("a = 7\ny = 1, 2,\n 3", {"a": 7, "y": [1, 2, 3]}),
        ("x = 0.3 0.7\n1.5", {"output": 1.5}),
        ("grid = 9 9 9\n1.5", {"output": 1.5}),
        ("a = 1\ny =\n\n Columns 1 and 2:\n\n 1 2\n\n Column 3:\n\n 3", {"a": 1, "y": [1, 2, 3]}),
        ("$a\n[1] 1.5\n\n$b\n[1] 2 3", {"a": 1.5, "b": [2, 3]}),
        ("    a b\n1 1.5 2", {"a": 1.5, "b": 2}),
        (
            "i r\n1 9\n2 8\nok\nmax drag 1.5\nDone in 3 s",
            {"i": [1, 2], "r": [9, 8], "max drag": 1.5},
        ),
        ("i y\n---\n0 7\n1 8\n\f\ni y\n---\n2 9", {"i": [0, 1, 2], "y": [7, 8, 9]}),
        ("i y\n1 5\n2 6\ni y\n1 7\n2 8", {"i": [1, 2], "y": [7, 8]}),
        ("R = 1.5kOhm\nC = 2.5uF\nid = 3fa\nt = 1h 30min", {"R": 1.5, "C": 2.5}),
        ("mean,5%,95%\n2,1,3", {"mean": 2, "5%": 1, "95%": 3}),
        ("5%,1.5\n95%,3", {"5%": 1.5, "95%": 3}),
        ("wind 10m 5.5\n2m heat 3\n95th 7", {"wind 10m": 5.5, "2m heat": 3, "95th": 7}),
        ('<?xml version="1.0"?>\n<r><a>1</a></r>', {"a": 1}),
        ("y = 1 2 \\\n3\nC = 47pF", {"y": [1, 2, 3], "C": 47}),
        (" Row │ a    b\n─────┼────\n   1 │ 1.5  2", {"a": 1.5, "b": 2}),
        ("[[1]]\n[1] 1.5\n\n[[2]]\n[1] 2.5", {"output": [1.5, 2.5]}),
        ("1.5Ohm", {"output": 1.5}),
        ("a,b\n$2.50,45%", {"a": 2.5, "b": 45}),
        ("a = 1.5±0.1\nb = 2+/-1e-3 m\nc 3 +- 1", {"a": 1.5, "b": 2, "c": 3}),
        ('{"n": "a", "y": 1.5}\n{"n": "b", "y": 2}', {"a": 1.5, "b": 2}),
        ('{"step": 1, "loss": 3}\n{"step": 2, "loss": 1}', {"step": 2, "loss": 1}),
        ("date,flow\n45292,1.5\n45293,2.5", {"flow": [1.5, 2.5]}),
        ("A . . . . 1\nB B . . . 2", {"A": 1, "B B": 2}),
        ("Cd : 3 (p: 1)\nCl : 4 (p: 2)", {"Cd": 3, "Cd: p": 1, "Cl": 4, "Cl: p": 2}),
        ("I0102 12:30:05.123456 1234 m.py:12] y = Float32[1, 2]", {"y": [1, 2]}),
        ("┏━━━┳━━━┓\n┃ a ┃ b ┃\n┡━━━╇━━━┩\n│ 1 │ 2 │\n└───┴───┘", {"a": 1, "b": 2}),
        ("10\r20\r1.5\n100%|███| 9/9 [00:02<00:00, 4.9it/s]\n", {"output": 1.5}),
        ("x in [0, 1)\n[ 50%] built\ny = 1.5", {"y": 1.5}),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_usual_printouts_are_read(text, results, encoding):
    assert read(text.encode(encoding), ResultOptions()).results == results


@pytest.mark.parametrize(
    ("text", "reading", "results"),
    [
        ("kwh\n1.5", ResultOptions(is_file=True), {"kwh": 1.5}),
        ("kwh\n1.5", ResultOptions(columns=["kwh"]), {"kwh": 1.5}),
        ('{"y": 1}\n{"y": 2}', ResultOptions(is_file=True), {"y": [1, 2]}),
        ('{"k": 1}\n{"k": 2}\n{"y": 3}', ResultOptions(is_file=True), {"k": 2, "y": 3}),
        ("Report,\nname,value\na,1.5\nb,2", ResultOptions(is_file=True), {"a": 1.5, "b": 2}),
        ("y = 1 2 3\n4", ResultOptions(columns=["y"]), {"y": [1, 2, 3, 4]}),
        ("y = 1 2 3\n4", ResultOptions(columns=["output"]), {"output": 4}),
        ("date,y\n45292,1.5", ResultOptions(columns=["date"]), {"date": 45292}),
        ("y = 1,5", ResultOptions(decimal=","), {"y": 1.5}),
        ("y = 1,500.5", ResultOptions(decimal="."), {"y": 1500.5}),
        ("1,5", ResultOptions(decimal="."), {"column 1": 1, "column 2": 5}),
        ("a=nan b=2 c=3", ResultOptions(columns=["c", "2"]), {"c": 3, "b": 2}),
        ("max is 9 m\nmax is 1.5 m", ResultOptions(re.compile(r"is (\S+)")), {"output": 1.5}),
        ("1 of 2", ResultOptions(re.compile(r"(?P<a>\d) of (?P<b>\d)")), {"a": 1, "b": 2}),
        ("drag = 1.5\n7\n", ResultOptions(columns=["drag"]), {"drag": 1.5}),
        ("step 1 loss = 9\nstep 2 loss = 3", ResultOptions(columns=["loss"]), {"loss": 3}),
        ("in: p = 1\nout: p = 2", ResultOptions(columns=["in: p"]), {"in: p": 1}),
        (
            "# rms = 1.5\nlift 2 tonnes",
            ResultOptions(columns=["rms", "lift"]),
            {"rms": 1.5, "lift": 2},
        ),
        ("Result:\n1.5", ResultOptions(columns=["output"]), {"output": 1.5}),
        ("t,y\n0,1.5\n1,oops", ResultOptions(columns=["t"]), {"t": [0, 1]}),
        ("t,y\n0,1.5\n# restart\n1,2", ResultOptions(is_file=True), {"t": [0, 1], "y": [1.5, 2]}),
    ],
)
def test_options_settle_the_rest(text, reading, results):
    assert read(text.encode(), reading).results == results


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
        ("t,y\n0,1.5\n1,oops\n2,3.5", "'oops' among the numbers of 'y'"),
        ("t,y\n0,1.5\n1,2.5\n2,oops", "'oops' among the numbers of 'y'"),
        ("t y\n0 1.5\n1 oops\n2 3.5\n3 4.5", "'oops' among the numbers of 'y'"),
        ("t y\n0 oops\n1 2.5\n2 3.5", "'oops' among the numbers of 'y'"),
        ("1.5\n2.5x\n3.5", "'2.5x' among"),
        ("a,b\n1.5,2\n,3", "NaN or infinity for 'a'"),
        ("y = 1.5\ny = 1.2.3", "'1.2.3' for 'y'"),
        ("[1. 2. 3. ... 8. 9.]", "print them all"),
        ('{"a": 1.5, "b": [1, 2', "never closed"),
        ("1.5 m\n2.5 m", "several numbers before 'm'"),
        ("case,a,b\nbase,1.5,(2.5)", r"'\(2.5\)' among the numbers of 'b'"),
        ("   a    b\n0  1.5  2\n..  ...  ...\n99  1.5  2", "among the numbers|print them all"),
        ("array([0., 1., ..., 9.], shape=(2000,))", "print them all"),
        ('[{"t": 0, "y": 1}, {"t": 1}, {"t": 2, "y": 3}]', "each have one number for 'y'"),
        ('[{"t": 0, "y": [1, 2]}, {"t": 1, "y": [3, 4]}]', "each have one number for 'y'"),
        ('[{"name": "a", "y": 1}, {"name": "b", "y": "oops"}]', "'oops' among the numbers of 'b'"),
        ("y = 1 2 3\n4 5 6", "may go on from the line of 'y'"),
        ("y = (1.5 ± 0.1)e-3", "in several parts"),
        ("y = 1.5(2)e3", "in several parts"),
        ("y =\n 1.0e+03 *\n 1.5 2.5", "in several parts"),
        ("1.5\n⋮\n2.5", "print them all"),
        ("t,p\n0,900 Pa\n1,1.2 kPa", "different units for 'p'"),
        ("1.0 2.0\n3.0E+00-4.0E+00\n5.0 6.0", "unequal length"),
        ("1.0 2.0\n3.0*****", "unequal length"),
        ("y = 2^10", r"'2\^10' for 'y'"),
        ("y = - 1.5", "in several parts"),
        ("y = 1.5 x 10^3", "in several parts"),
        ("y = 1.5 + 2.0i", "in several parts"),
        ("mass 1,5", "--decimal"),
        ("nan mass\n1.5 stress", "NaN or infinity for 'mass'"),
        ("".join(f"loss at {k} = 1\n" for k in range(200)), "200 named numbers"),
    ],
)
def test_what_is_in_doubt_is_a_failed_run(text, message):
    with pytest.raises(UnreadableError, match=message):
        read(text.encode(), ResultOptions())


@pytest.mark.parametrize("gap", ["", "n/a", "failed", "DIVERGED"])
@pytest.mark.parametrize(
    "form",
    [
        "a,sag,b\n1.5,{},3",
        "a;b;sag\n1.5;3;{}",
        "sag,a\n{},1.5",
        "sag,{}\na,1.5\nb,3",
        "a,1.5\nsag,{}\nb,3",
        "a,1.5\nb,3\nsag,{}",
        "a\t1.5\nsag\t{}\nb\t3",
        "name,value,unit\na,1.5,m\nsag,{},m\nb,3,s",
        "a = 1.5\nsag = {}\nb = 3",
    ],
)
def test_a_gap_in_a_file_is_that_results_own(form, gap):
    data = form.format(gap).encode()
    with pytest.raises(UnreadableError, match="NaN or infinity for 'sag'"):
        read(data, ResultOptions(is_file=True))
    assert read(data, ResultOptions(columns=["a"], is_file=True)).results == {"a": 1.5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a sag b\n1.5 failed 3", "for 'sag'"),
        ("a 1.5\nsag failed\nb 3", "for 'sag'"),
        ('{"a": 1.5, "sag": "failed"}', "for 'sag'"),
        ("a\tsag\n\t1.5", "fewer cells"),
        ("a,b,sag\n1.5,2", "fewer cells"),
        ("1.5,,3", "for 'column 2'"),
    ],
)
def test_other_gaps_in_a_file_are_refused(text, message):
    with pytest.raises(UnreadableError, match=message):
        read(text.encode(), ResultOptions(is_file=True))


def test_a_unit_after_a_value_is_part_of_what_runs_must_agree_on():
    assert read(b"p,1,kPa\nq,2,m", ResultOptions()).origins == {"p": "p in kPa", "q": "q in m"}
    texts = b"p = 9e2 Pa\nt = 12ms\na = 1 m = 2", b"p = 1.2 kPa\nt = 1.5s\na = 1 m = 2"
    assert [list(read(text, ResultOptions()).origins.values()) for text in texts] == [
        ["p in Pa", "t in ms", "a", "m"],
        ["p in kPa", "t in s", "a", "m"],
    ]


def test_a_name_that_ends_two_labels_is_in_doubt():
    with pytest.raises(UnreadableError, match="'min drag', 'max drag', and --column drag could"):
        read(b"max drag = 2\nmin drag = 1", ResultOptions(columns=["drag"]))


def test_a_table_whose_top_is_lost_is_not_taken():
    with pytest.raises(UnreadableError, match="no 'column 2'"):
        read(b"7 1.5\n8 2.5\n", ResultOptions(columns=["column 2"]), is_cut=True)


def test_the_account_shows_the_text_and_counts_every_other_number():
    text = b"mass 7\ny = 9\ny = 1.5 +/- 0.2\nCO2 at 10 s = 3\nDone at 12:30:05, in 4 steps\n"
    shown = account(read(text, ResultOptions()), ResultOptions(), "output")
    for part in (
        "    y = 9\n  > y = 1.5 +/- 0.2\n  > CO2 at 10 s = 3\n    Done",
        "    y = 1.5\n    CO2 at 10 s = 3.0\n",
        "2 numbers in or after those lines: 0.2, 4.",
        "2 numbers before",
        "the last counts: 'y'",
        "'mass'",
    ):
        assert part in shown


def test_a_log_above_the_named_result_is_not_parsed(monkeypatch):
    parsed, pairs = [], labels.pairs
    monkeypatch.setattr(labels, "pairs", lambda *given: parsed.append(1) or pairs(*given))
    text = "".join(f"residual at step {k} = 1e-3\n" for k in range(1000)) + "y = 1.5\nbye"
    assert read(text.encode(), ResultOptions(columns=["y"])).results == {"y": 1.5}
    assert len(parsed) == 1


@given(st.lists(st.sampled_from([*"[]{}(),;:=|#'\" \n\t-", "1", "2.5", "y", "nan", "..."])))
@settings(derandomize=True, max_examples=300, deadline=None)
def test_any_text_is_read_or_refused(pieces):
    with contextlib.suppress(UnreadableError):
        taken = read("".join(pieces).encode(), ResultOptions())
        assert all(
            name in account(taken, ResultOptions(), "output")
            for name in taken.results
            if name.isprintable()
        )


@pytest.mark.parametrize(
    ("form", "values", "task", "message"),
    [
        ("10.4f", np.linspace(1, 2, 50), "sobol", None),
        ("10.4f", np.linspace(1, 2, 50), "screen", "too coarsely"),
        ("10.4f", np.geomspace(1e-6, 1, 50), "sobol", "writes 14 of its 50 values as 0.0000"),
        (".0f", np.linspace(0, 3, 50), "sobol", "of its 50 values as"),
        ("6.3f", np.linspace(1, 200, 50), "sobol", "overflows its width of 6"),
        (".4", np.array(["mono-A", "mono-B", "poly"]), "sobol", "writes 2 of its 3 values"),
    ],
)
def test_a_format_that_loses_digits_or_overflows_is_reported(form, values, task, message):
    discrete = {"k"} if values.dtype.kind == "U" else set()
    found = check_formats([Slot("k", form)], {"k": values.tolist()}, discrete, task)
    assert [message in warning for warning in found] == ([True] if message else [])
