"""`jaxsurr run`: each run gets its own files, and no run is made twice."""

import json
import os
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from jaxsurr._cli.main import main
from jaxsurr._cli.program import processes, transcripts

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the programs are shell scripts")
RELEASED = Path(__file__).parents[1] / "fixtures" / "run_journals_v2"
COUNT = 'echo run >> "$CALLS"\n'
GAIN_AND_LOSS = COUNT + 'echo "rows = 801"\necho "gain = $1"\necho "loss = $2"\n'


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a line; return what it prints, the runs it made, and each result's index of `a`."""
    (tmp_path / "study").mkdir()
    monkeypatch.chdir(tmp_path / "study")
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    Path("params.txt").write_text("a 0 1\nb 0 1\n")
    Path("model.sh").write_text(GAIN_AND_LOSS)

    def run(options="", program="sh model.sh {a} {b}", status=0):
        (tmp_path / "calls").write_text("")
        line = f"run params.txt --runs 12 --method spectral -o out.json {options} -- {program}"
        found = main(shlex.split(line))
        said, shares = "".join(capsys.readouterr()), {}
        assert found == status, said
        for output in [] if status else json.loads(Path("out.json").read_text())["outputs"]:
            shares[output["output"]] = round(output["indices"][0]["main"] or 0, 2)
        return said, len((tmp_path / "calls").read_text().split()), shares

    return run


def test_no_choice_of_results_costs_a_run(run):
    said, made, shares = run("--column gain")
    assert (made, shares) == (12, {"gain": 1}) and "  > gain = 0." in said
    assert run("--column loss")[1:] == (0, {"loss": 0})
    assert run(r"--pattern 'gain = (\S+)'")[1:] == (0, {"output": 1})
    assert run()[1:] == (0, {"rows": 0, "gain": 1, "loss": 0})
    assert run("--runs 14 --column 2")[1:] == (2, {"gain": 1})
    assert len(list(Path().glob("*.journal"))) == 1


def test_a_run_that_could_not_be_read_is_not_lost(run):
    Path("model.sh").write_text(COUNT + 'echo "y = $1" | tr . ,\n')
    said, made, _ = run(status=1)
    assert "--decimal" in said and run("--decimal comma")[1:] == (12 - made, {"y": 1})


def test_the_end_of_a_long_log_serves_for_another_column(run, monkeypatch):
    monkeypatch.setattr(transcripts, "_KEPT_BYTES", 55)
    run("--column gain")
    assert run("--column loss")[1:] == (0, {"loss": 0})
    assert run("--column rows --column gain")[1:] == (12, {"rows": 0, "gain": 1})


@pytest.mark.parametrize(
    ("made_with", "options", "made", "shares"),
    [
        ("plain", "--runs 14", 2, {"rows": 0, "gain": 1, "loss": 0}),
        ("plain", "--column loss", 0, {"loss": 0}),
        ("plain", r"--pattern 'loss = (?P<gain>\S+)'", 12, {"gain": 0}),
        ("column", "--column 2 --runs 14", 2, {"gain": 1}),
        ("pattern", r"--pattern 'gain = (\S+)'", 0, {"output": 1}),
        ("printed", "--column loss", 0, {"loss": 0}),
    ],
)
def test_a_stored_journal_is_found_and_used(run, made_with, options, made, shares):
    shutil.copytree(RELEASED / made_with, ".", dirs_exist_ok=True)
    assert run(options)[1:] == (made, shares)
    assert run(options)[1:] == (0, shares)


def test_the_commands_own_files_are_no_part_of_a_copied_folder(run):
    Path("model.sh").write_text(COUNT + 'ls study | grep -q "json\\|journal\\|old" || echo $1\n')
    files = "-o old.csv -o old.png -o old.pdf -o old.svg --report old.html"
    said, *found = run(f"--copy . --scratch-in . --keep-scratch {files}")
    Path("old.txt").write_text(said[: said.index("jaxsurr: ")])
    assert found == [12, {"output": 1}] and run("--copy .")[1:] == (0, {"output": 1})
    Path("mesh.svg").write_text("<?xml?><svg/>")
    assert run("--copy .")[1] == 12


def test_an_unknown_name_in_a_limit_costs_one_run_which_is_kept(run):
    Path("model.sh").write_text(GAIN_AND_LOSS + "sleep 0.05\n")
    said, made, _ = run("--above gian=1 --on-failure drop", status=1)
    assert "'gian', which is no output" in said and made < 12  # the next may have begun
    assert run("--above gian=1", status=1)[1] == 0
    assert run("--above gain=0.5 --column gain")[1] == 12 - made


def test_any_file_that_an_argument_names_is_part_of_the_model_unless_runs_write_it(run):
    Path("model.sh").write_text(COUNT + "echo $1 > $4; awk -v a=$1 -v b=$2 -f $3\n")
    Path("y.awk").write_text("BEGIN { print a }")
    Path("log").touch()
    line = "sh model.sh {a} {b} y.awk log"
    assert run("", line)[1:] == (12, {"output": 1}) and run("", line)[1] == 0
    Path("y.awk").write_text("BEGIN { print b }")
    said, *found = run("", line)
    assert "'y.awk' changed" in said and found == [12, {"output": 0}]
    Path("y.awk").write_text("BEGIN { print a }")
    assert run("", line)[1:] == (0, {"output": 1})


@pytest.mark.parametrize(
    ("name", "program"),
    [("job.sh", "./job.sh"), ("job.sh.tmpl", "./job.sh"), ("job.sh.tmpl", "sh $HERE/job.sh.tmpl")],
)
def test_a_template_that_is_the_program_is_filled_before_it_runs(run, name, program):
    Path(name).write_text("#!/bin/sh\necho {a} {b}\n")
    shares = run(f"--jobs 3 --template {name}", program.replace("$HERE", os.getcwd()))[2]
    assert shares == {"column 1": 1, "column 2": 0}


def test_an_old_result_in_a_copied_folder_is_not_taken(run):
    Path("case").mkdir()
    Path("case/out.txt").write_text("y = 1.2345\n")
    said = run("--copy case --result ./case/out.txt", status=1)[0]
    assert "left no file case/out.txt" in said


def test_a_work_file_is_not_shared_in_silence(run):
    Path("model.sh").write_text("echo $1 > $3; sleep 0.02; cat $3; echo $2 > /dev/null\n")
    line = "sh model.sh {a} {b} work.dat"
    Path("work.dat").write_text("0.5\n")
    assert "--copy work.dat" in run("--scratch --jobs 2", line, status=1)[0]
    assert run("--copy work.dat --jobs 2", line)[2] == {"output": 1}
    assert "Warning: work.dat changed during a run" in run("--scratch", line)[0]
    Path("model.sh").write_text("echo 1 > fort.10; sleep 0.05; echo $1 $2\n")
    assert (
        "Warning: Runs that go on at the same time write the same file, fort.10"
        in run("--jobs 2")[0]
    )


def test_a_result_file_that_cannot_be_read_is_shown(run):
    Path("model.sh").write_text("echo 'no licence' > results.out\n")
    said = run("--result results.out", status=1)[0]
    assert "Its file results.out ends:\n    no licence" in said


def test_results_on_the_error_output_are_pointed_to(run):
    Path("model.sh").write_text('echo "INFO:root:y = $1" >&2\n')
    assert "--result /dev/stderr" in run(status=1)[0]
    assert run("--result /dev/stderr")[2] == {"y": 1}


def test_words_of_a_run_that_gives_up_are_no_results(run):
    Path("model.sh").write_text(
        'case $2 in 0.[89]*) echo "stopped at step 7";; *) echo $1;; esac\n'
    )
    said, _, shares = run("--runs 20 --on-failure drop")
    assert shares == {"output": 1} and "gave no 'output', unlike the first run" in said


def test_part_of_a_name_means_one_label_in_all_runs(run):
    script = 'case $2 in 0.[89]*) echo "initial drag = 9";; *) echo "drag = $1";; esac\n'
    Path("model.sh").write_text(script)
    assert "gave 'initial drag' for 'drag'" in run("--column drag", status=1)[0]


def test_a_format_that_leaves_nothing_of_an_input_is_refused_before_any_run(run):
    Path("params.txt").write_text("a 1e-6 4e-5\nb 0 1\n")
    said, made, _ = run("", "sh model.sh {a:10.4f} {b}", status=1)
    assert "'a' leaves nothing of it" in said and made == 0


def test_output_is_caught_as_a_terminal_shows_it(tmp_path, monkeypatch):
    def output(script):
        return processes.run("study", ["sh", "-c", script], tmp_path, None).output

    assert output("echo a; echo 12345 > /dev/stdout; echo b") == (b"a\n12345\nb\n", False)
    monkeypatch.setattr(processes, "MOST_BYTES", 1000)
    data, is_cut = output("seq 100000")
    assert is_cut and data.split()[-100:] == [b"%d" % k for k in range(99901, 100001)]
