import os
from pathlib import Path

import pytest

from gridcore.errors import GridaheadError
from gridcore.io.locking import locked
from gridcore.io.writing import write_files, write_together
from tests.helpers import hold_open


def test_a_full_disk_leaves_every_earlier_file_whole(tmp_path, monkeypatch):
    write_files(tmp_path, {"a": "old", "b": "old"})
    calls = []

    def fail_on_the_second(descriptor):
        calls.append(descriptor)
        if len(calls) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail_on_the_second)
    with pytest.raises(GridaheadError, match="No space left"):
        write_files(tmp_path, {"a": "new", "b": "new"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "b": "old"}


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_permissions(tmp_path, mode):
    write_files(tmp_path, {"a": "old"})
    (tmp_path / "a").chmod(mode)
    write_files(tmp_path, {"a": "new"})
    assert ((tmp_path / "a").read_text(), (tmp_path / "a").stat().st_mode & 0o777) == ("new", mode)


def test_what_a_kill_left_is_cleared_and_what_another_process_writes_is_not(tmp_path, monkeypatch):
    with monkeypatch.context() as killed:
        killed.setattr(Path, "replace", lambda *_: None)
        killed.setattr(Path, "unlink", lambda *_: None)
        write_files(tmp_path, {"a": "of a", "b": "of b"})
    (tmp_path / ".notes.partial").write_text("the user's")

    def contents():
        return {path.read_text() for path in tmp_path.iterdir()}

    write_files(tmp_path, {"a": "new"})
    assert contents() == {"new", "of a", "of b", "the user's"}
    write_together({tmp_path / "a": "new"}, is_locked=True)
    assert contents() == {"new", "of b", "the user's"}
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0))
    write_files(tmp_path, {"a": "new"})
    assert contents() == {"new", "the user's"}


@pytest.mark.parametrize(("essential", "second"), [([], "new"), (["a.csv"], "old")])
def test_a_file_that_is_held_open_is_named(tmp_path, monkeypatch, essential, second):
    write_files(tmp_path, {"a.csv": "old", "b": "old"})
    hold_open(monkeypatch, "a.csv")
    with pytest.raises(GridaheadError, match=r"cannot replace .*a\.csv.*spreadsheet"):
        write_together(
            {tmp_path / "a.csv": "new", tmp_path / "b": "new"}, essential=[tmp_path / name for name in essential]
        )
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.csv": "old", "b": second}


def test_a_lock_is_waited_for_and_then_given_up(tmp_path):
    with locked(tmp_path / "a"), pytest.raises(GridaheadError, match="another call"), locked(tmp_path / "a", 0.01):
        pass
    with locked(tmp_path / "a", 0), locked(tmp_path / "b", 0):
        pass
