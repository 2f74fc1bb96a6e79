"""The processor time of commands that do almost no work, beside the same at another commit.

python benchmarks/start_up.py [COMMIT]
"""

import io
import os
import resource
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "41f4eb0"
RUNS = 3
PLANNED = ["dispatch", "case=case.yaml", "day=2025-02-08", "forecast=perfect"]
COMMANDS = {
    "--help": ["--help"],
    "inspect": ["inspect", "data.path=series.csv"],
    "dispatch": PLANNED,
    "forecast": ["forecast", "checkpoints=[elm.ckpt]", "data.path=series.csv"],
    "ten forecasts": ["forecast", "-m", "checkpoints=[elm.ckpt]", "data.path=series.csv", "quantiles=range(2,12)"],
}


def processor_seconds(tree: Path, words: list[str], folder: Path) -> float:
    """Run a command of the gridahead in `tree`."""
    # An installed package has its bytecode. Here the first run may have to write it, which the least time leaves out.
    settings = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "gridahead", *words]
    subprocess.run(command, cwd=folder, env=settings | {"PYTHONPATH": str(tree)}, capture_output=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    commit = sys.argv[1] if sys.argv[1:] else RELEASE
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as name, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        earlier, folder = Path(name, "earlier"), Path(name, "work")
        files.extractall(earlier, filter="data")
        # An empty package hides the plugins that are installed now, which Hydra would load for that commit too.
        if not (plugins := earlier / "hydra_plugins").exists():
            plugins.mkdir()
            (plugins / "__init__.py").touch()
        shutil.copytree(ROOT / "tests/stored/format1", folder)
        for title, words in COMMANDS.items():
            runs = [[processor_seconds(tree, words, folder) for tree in (ROOT, earlier)] for _ in range(RUNS)]
            now, then = map(min, zip(*runs, strict=True))
            print(f"{title}: {now:.2f} s, against {then:.2f} s at {commit}", flush=True)


if __name__ == "__main__":
    main()
