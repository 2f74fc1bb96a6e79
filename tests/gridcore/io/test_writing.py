import os

import pytest

from gridcore.errors import GridaheadError
from gridcore.io.writing import write_files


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
