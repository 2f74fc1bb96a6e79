"""Input beyond the stated limits is refused by a process that may take only 2 GB."""

import gzip
import io
import subprocess
import sys
import zipfile

import pandas as pd
import pytest

from tests.helpers import twice, weather

_CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
from gridahead.cli import main
main()
"""
MEGABYTE = bytes(2**20)


def sparse_file(path):
    with path.open("wb") as stream:
        stream.truncate(5 << 30)


def gzip_bomb(path):
    path.write_bytes(gzip.compress(MEGABYTE * 16) * 250)


def workbook_bomb(path):
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/sheet.xml", "w") as sheet,
    ):
        for _ in range(520):
            sheet.write(MEGABYTE)


def far_cell(path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active["XFD1048576"] = 1
    book.save(buffer := io.BytesIO())
    path.write_bytes(buffer.getvalue())


def text(content):
    return lambda path: path.write_text(content)


def stray(date):
    return text(twice(load=1).tz_localize(None).to_csv() + f"{date} 00:00:00,1\n")


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))
SECONDS = "time,a\n2020-01-01 00:00:00,1\n2020-01-01 00:00:01,1\n2020-01-01 00:00:02,1\n2024-01-01 00:00:00,1\n"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.parametrize(
    ("key", "write", "message"),
    [
        ("data.path", sparse_file, "limit of 512 MB"),
        ("data.path", gzip_bomb, "limit of 512 MB when unpacked"),
        ("data.path", workbook_bomb, "limit of 512 MB when unpacked"),
        ("data.path", far_cell, "cells for xlsx"),
        ("data.path", text("[" * 100_000), "nested too deeply"),
        ("data.path", text("time" + ",a" * 20_000 + "\n" + "2025-01-01" + ",1" * 20_000 + "\n"), "10,000 columns"),
        ("data.path", stray("1900-01-01"), "line 50: 1900-01-01 00:00 lies 125 years"),
        ("data.path", stray("9999-12-31"), 'line 50: "9999-12-31 00:00:00" lies outside'),
        ("data.path", text(SECONDS), "limits are 20,000,000 rows"),
        ("case", sparse_file, "limit of 4 MB"),
        ("case", text(LAUGHS), "limit of 500,000 values"),
        ("case", text("a: " + "[" * 40 + "]" * 40), "limit of 30 levels"),
        ("case", text("a: " + "[" * 100_000), " nest"),
        ("case", text("a: &a [*a]"), "refers to itself"),
        ("case", text("name: !!python/object/apply:os.getcwd []"), "are not read"),
        ("case", text("devices: {g: {type: grid, buy_price: 1, _target_: os.getcwd}}"), 'unknown key "_target_"'),
    ],
)
def test_a_limit_refuses(tmp_path, key, write, message):
    write(tmp_path / "input")
    words = ["inspect" if key == "data.path" else "dispatch", f"{key}=input"]
    done = subprocess.run([sys.executable, "-c", _CAPPED, *words], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr[-500:]


def test_a_horizon_beyond_the_limit_is_refused():
    import gridahead

    with pytest.raises(gridahead.GridaheadError, match="at most 14d"):
        gridahead.train(weather(), horizon=pd.Timedelta(days=9000))
