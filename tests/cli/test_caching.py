"""The folder in which the command keeps compiled programs."""

import sys

import pytest

from jaxsurr._cli.caching import cache_folder

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses XDG_CACHE_HOME")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return cache_folder()


def test_it_is_made_for_the_user_alone(folder, tmp_path):
    assert folder.is_relative_to(tmp_path)
    assert {path.stat().st_mode & 0o777 for path in (folder, folder.parent)} == {0o700}


@pytest.mark.parametrize(
    ("level", "mode", "is_used"),
    [
        (0, 0o777, False),
        (0, 0o1777, False),
        (1, 0o777, False),
        (2, 0o777, False),
        (2, 0o1777, True),
    ],
)
def test_one_that_others_can_write_to_or_replace_is_not_used(folder, level, mode, is_used):
    (folder, *folder.parents)[level].chmod(mode)
    assert cache_folder() == (folder if is_used else None)


def test_a_file_in_its_place_means_no_cache(folder):
    folder.rmdir()
    folder.touch()
    assert cache_folder() is None


def test_no_home_means_no_cache(monkeypatch, tmp_path):
    def absent(user):
        raise KeyError(user)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pwd.getpwuid", absent)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    assert cache_folder() is None and not list(tmp_path.iterdir())
