"""`jaxsurr run` on small programs. Each notes its runs in a file, `calls`."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from jaxsurr._cli.main import main

PYTHON = [sys.executable, "-I", "-S"]
HEAD = """
import os, sys, time
HOME = os.path.dirname(os.path.abspath(__file__))
with open(os.path.join(HOME, "calls"), "a") as file:
    print(*sys.argv[1:], file=file)
"""
LINEAR = "a, b = map(float, sys.argv[1:3])\nprint('starting')\nprint(a + b)\n"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Write model.py, run the command on it, and return what that prints."""
    monkeypatch.chdir(tmp_path)
    Path("params.txt").write_text("a 0 1\nb -2 0\n")

    def run(options="", body=LINEAR, words=("{a}", "{b}"), status=0):
        Path("model.py").write_text(HEAD + body)
        line = ["run", "params.txt", "--runs", "16", "-o", "out.json", *options.split()]
        assert main([*line, "--", *PYTHON, "model.py", *words]) == status
        return "".join(capsys.readouterr())

    return run


def calls():
    return Path("calls").read_text().splitlines() if Path("calls").exists() else []


def totals(output=0):
    rows = json.loads(Path("out.json").read_text())["outputs"][output]["indices"]
    return [row["total"] for row in rows if row["kind"] == "input"]


def test_it_runs_the_points_of_sample_once_each_and_goes_on_from_its_journal(run):
    assert "Output: output" in run("--jobs 3")
    assert totals() == pytest.approx([0.2, 0.8], abs=1e-6)
    run("--runs 20")
    assert main(["sample", "params.txt", "--runs", "20"]) == 0
    planned = np.loadtxt("points.csv", delimiter=",", skiprows=1)[:, 1:]
    assert sorted(np.loadtxt("calls").tolist()) == sorted(planned.tolist())


def test_a_tolerance_stops_it_early(run):
    text = run("--runs 500 --tolerance 0.01")
    assert "32 runs: the largest half-width" in text and len(calls()) == 32
    found = json.loads(Path("out.json").read_text())
    assert (found["runs"], found["tolerance"], found["converged"]) == (32, 0.01, True)


def test_no_value_goes_through_a_shell(run):
    Path("params.txt").write_text(
        'a,0,1\nn,integer,1,3\nc,category,"x; touch bad","$(touch bad)"\n'
    )
    body = "print(float(sys.argv[1][4:]) * int(sys.argv[2]) + len(sys.argv[3]))"
    run("--runs 30", body, ["--a={a}", "{n:03d}", "{c}"])
    assert {line.split(" ", 2)[2] for line in calls()} == {"x; touch bad", "$(touch bad)"}
    assert {line.split()[1] for line in calls()} == {"001", "002", "003"}
    assert not Path("bad").exists()


def test_a_template_and_a_result_file_are_in_a_folder_of_the_runs_own(run):
    Path("deck.json.tmpl").write_bytes(b'\xef\xbb\xbf{"p": {"a": {a}, "b": {b}}}\r\n')
    Path("data").mkdir()
    Path("data/scale").write_text("3")
    Path("space").mkdir()
    body = """
import json
assert sorted(os.listdir()) == ["data", "deck.json"] and open("deck.json", "rb").read()[-2:] == b"\\r\\n"
p = json.load(open("deck.json", encoding="utf-8-sig"))["p"]
scale = float(open("data/scale").read())
print("sum,scaled", f"{p['a'] + p['b']},{scale * 2 * p['a'] + p['b']}", sep="\\n", file=open("y.csv", "w"))
"""  # noqa: E501
    run(
        "--jobs 2 --template deck.json.tmpl --copy data --result y.csv --scratch-in space", body, []
    )
    assert totals(0) + totals(1) == pytest.approx([0.2, 0.8, 0.9, 0.1], abs=1e-6)
    assert os.listdir("space") == []


FAILS = """
a, b = map(float, sys.argv[1:3])
if a > 0.8:
    print(*(f"line {k}" for k in range(99)), "mesh \\x1b[2Jcollapsed", sep="\\n", file=sys.stderr)
    sys.exit(3)
print(a + b)
"""


def test_a_failed_run_shows_its_point_and_its_last_words_and_loses_nothing(run):
    text = run("--scratch-in .", FAILS, status=1)
    assert "(a = 0." in text and "status 3" in text and "mesh \\x1b[2Jcollapsed" in text
    assert "line 98" in text and "line 50" not in text and "--on-failure drop" in text
    assert Path(text.split("Its folder is kept: ")[1].splitlines()[0]).is_dir()
    text = run("--on-failure drop", FAILS)
    assert "of 16 runs failed" in text and "collapsed" in text
    finished = [line for line in calls() if float(line.split()[0]) <= 0.8]
    assert len(finished) == len(set(finished))


def test_a_program_that_always_fails_is_given_up(run):
    text = run("--runs 500 --on-failure drop", "print('no licence')", status=1)
    assert "gave no result" in text and "no licence" in text and len(calls()) < 25


def test_a_log_line_that_only_some_runs_print_can_be_left_out(run):
    body = LINEAR.replace("print(a + b)", "print('y =', a + b, '\\nretries = 2' * (a > 0.8))")
    assert "with --column" in run("", body, status=1)
    run("--column y", body)
    assert totals() == pytest.approx([0.2, 0.8], abs=1e-6)


def is_alive(pid):
    try:
        state = subprocess.check_output(["ps", "-o", "stat=", "-p", str(pid)], text=True)
    except subprocess.CalledProcessError:
        return False
    return not state.strip().startswith("Z")


def wait_until(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("it never came about")


HANGS = """
import subprocess
if os.path.exists("hang") and len(open("calls").readlines()) > 5:
    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(300)"])
    print(os.getpid(), child.pid, file=open("pids", "a"), flush=True)
    time.sleep(300)
"""


def hanging():
    return Path("pids").read_text().split() if Path("pids").exists() else []


@posix
def test_a_timeout_kills_the_program_and_all_that_it_started(run):
    Path("hang").touch()
    text = run("--timeout 2", HANGS + LINEAR, status=1)
    assert "took over 2 s" in text and hanging()
    wait_until(lambda: not any(map(is_alive, hanging())))


@posix
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -9)])
def test_a_signal_leaves_no_child_and_the_same_line_goes_on(run, name, status):
    Path("hang").touch()
    Path("model.py").write_text(HEAD + HANGS + LINEAR)
    line = [
        sys.executable,
        "-m",
        "jaxsurr",
        *["run", "params.txt", "--runs", "16", "--jobs", "2", "--"],
    ]
    with subprocess.Popen([*line, *PYTHON, "model.py", "{a}", "{b}"]) as command:
        try:
            wait_until(lambda: len(hanging()) == 4)
            (journal,) = Path().glob("*.journal")
            wait_until(lambda: journal.read_text().count('"x"') == len(calls()) - 2)
            command.send_signal(getattr(signal, name))
            assert command.wait(60) == status
        finally:
            command.kill()
    wait_until(lambda: not any(map(is_alive, hanging())))
    Path("hang").unlink()
    run("--jobs 2", HANGS + LINEAR)
    assert len(calls()) == 16 + 2 and totals() == pytest.approx([0.2, 0.8], abs=1e-6)


def test_a_changed_program_never_gets_the_old_ones_results(run):
    run()
    (journal,) = Path().glob("*.journal")
    changed = LINEAR.replace("a + b", "2 * a + b")
    assert f"--journal {journal} --same-model" in run("", changed)
    assert totals() == pytest.approx([0.5, 0.5], abs=1e-6) and len(calls()) == 32
    assert "--same-model" in run(f"--journal {journal}", changed, status=1)
    run(f"--journal {journal} --same-model", LINEAR + "# a remark\n")
    assert totals() == pytest.approx([0.2, 0.8], abs=1e-6) and len(calls()) == 32


def test_a_seed_for_each_run_makes_it_stochastic(run):
    body = "import random\nrandom.seed(sys.argv[3])\n" + LINEAR.replace(
        "b)", "b + random.random() / 2)"
    )
    run("--runs 60", body, ["{a}", "{b}", "{seed}"])
    assert len({line.split()[2] for line in calls()}) == 60
    noise = json.loads(Path("out.json").read_text())["outputs"][0]["noise"]
    assert noise == pytest.approx(1 / 21, rel=0.5)  # 2.7 standard errors


def test_it_screens_too_and_warns_of_an_input_that_is_not_passed(run):
    Path("params.txt").write_text("a 0 1\nb -2 0\nc 0 1\n")
    assert "Warning: The program is not given 'c'" in run("--task screen --runs 64")
    rows = json.loads(Path("out.json").read_text())["outputs"][0]["indices"]
    assert [row["total_bound"] for row in rows] == pytest.approx([0.2, 0.8, 0], abs=0.05)


def test_a_dask_cluster_makes_the_runs(run):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with distributed.LocalCluster(n_workers=1, **options) as cluster:
        body = "assert os.environ['MALLOC_TRIM_THRESHOLD_']  # Dask's workers set it\n" + FAILS
        text = run(f"--scheduler {cluster.scheduler_address} --on-failure drop", body)
    assert "collapsed" in text and len(calls()) == 16
    assert totals() == pytest.approx([0.2, 0.8], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "words", "message"),
    [
        ("--tolerance 0", ["{a}"], "--tolerance must be positive"),
        ("--tolerance nan", ["{a}"], "--tolerance must be positive"),
        ("", ["{a}", "{tilt}"], "{tilt} names no input: use 'a', 'b'"),
        ("", ["{a:d}"], "the format in {a:d} is wrong"),
        ("", ["a"], "is given no input"),
        ("--jobs 0", ["{a}"], "--jobs must be"),
        ("--timeout -1", ["{a}"], "--timeout must be"),
        ("--runs 3", ["{a}"], "too few"),
        ("--template nowhere.in", ["{a}"], "nowhere.in"),
        ("--result ../y", ["{a}"], "within the run's own folder"),
        ("--pattern (", ["{a}"], "no regular expression"),
        ("--journal params.txt", ["{a}"], "reads this file"),
        ("-o out.doc", ["{a}"], "must end in"),
    ],
)
def test_a_mistake_is_refused_before_any_run(run, options, words, message):
    assert message in run(options, words=words, status=1)
    assert calls() == []


@pytest.mark.parametrize(
    ("program", "message"),
    [(["./absent"], "no such program"), (["./params.txt"], "not executable"), ([], "after --")],
)
def test_a_program_that_cannot_start_is_refused(run, capsys, program, message):
    assert main([*["run", "params.txt", "--runs", "16", "--"], *program]) == 1
    assert message in capsys.readouterr().err and not list(Path().glob("*.journal"))


def listed(path="points.missing.csv"):
    with open(path, newline="") as file:
        return list(csv.reader(file))


def test_analyze_and_a_larger_sample_list_the_missing_runs(command):
    command("sample params.csv --runs 12")
    assert "points.missing.csv" in command("sample params.csv --runs 16")
    points = listed("points.csv")
    assert listed() == [points[0], *points[13:]]

    results = {int(run): f"{float(a) + float(b)}" for run, a, b, _ in points[1:]}

    def analyze(rows, status):
        Path("y.txt").write_text("".join(f"{k} {y}\n" for k, y in [("run", "y"), *rows.items()]))
        return command("analyze points.plan y.txt", status)

    partial = {k: y for k, y in results.items() if k not in (2, 16)} | {7: "nan"}
    assert "Their points are in points.missing.csv" in analyze(partial, 1)
    assert listed() == [points[k] for k in (0, 2, 7, 16)]
    with open("points.missing.csv", "a") as file:
        file.write("results that someone typed in\n")
    analyze(partial, 1)
    assert "typed in" in Path("points.missing.old1.csv").read_text()
    analyze(results, 0)
    assert not Path("points.missing.csv").exists()
