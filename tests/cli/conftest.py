from pathlib import Path

import pytest

from jaxsurr._cli.main import main
from jaxsurr._cli.tables.files import read_sheet


@pytest.fixture
def sheet(tmp_path):
    """Save text or bytes as file.txt, and read its cells."""

    def read(content, **options):
        path = tmp_path / "file.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_sheet(path, **options)

    return read


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds params.csv, and return what it prints."""
    monkeypatch.chdir(tmp_path)
    Path("params.csv").write_text("a,0,1,soil\n=b,0,2,soil\nc,-1,1,NA\n")

    def run(line, status=0):
        assert main(line.split()) == status
        out, err = capsys.readouterr()
        assert not status or len(err.splitlines()) == 1
        return err if status else out + err

    return run
