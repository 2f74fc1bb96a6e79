"""Saves a training's state after each epoch, so that an interrupted one can be resumed."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridcore.errors import CheckpointError
from gridcore.io.checkpoint import checkpoint_bytes, read_checkpoint
from gridcore.io.writing import write_files

FILE_NAME = "progress.ckpt"
_KIND = "training in progress"

log = logging.getLogger("gridahead")


@dataclass(frozen=True)
class Progress:
    """The file in `folder` that holds an unfinished training's weights, optimizer state and losses."""

    folder: Path
    #: A hash of the data and the settings. Only a training with the same hash can go on from the file.
    fingerprint: str
    #: True insists on going on, False starts again, and None goes on where that is possible.
    resume: bool | None

    def save(self, state: Mapping[str, Any]) -> None:
        write_files(self.folder, {FILE_NAME: checkpoint_bytes(_KIND, {"fingerprint": self.fingerprint, **state})})

    def load(self) -> dict[str, Any] | None:
        """Return the saved state, or None if training is to start from the beginning."""
        path = self.folder / FILE_NAME
        if self.resume is False or (self.resume is None and not path.exists()):
            return None
        if not path.exists():
            raise CheckpointError(f"resume: {self.folder} holds no interrupted training; set out to the folder of one")
        saved = read_checkpoint(path, _KIND)
        if saved["fingerprint"] == self.fingerprint:
            log.info("going on after epoch %s of an interrupted training", len(saved["losses"]))
            return saved
        if self.resume:
            raise CheckpointError(
                f"resume: {path} is from other data or settings; repeat its command, or set resume=false"
            )
        log.warning("%s is from other data or settings, so training starts again", path)
        return None
