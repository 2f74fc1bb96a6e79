"""Saves a training's state after each epoch, so that an interrupted one can be resumed and a finished one extended."""

import hashlib
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gridcore.errors import CheckpointError
from gridcore.io.checkpoint import checkpoint_bytes, read_checkpoint
from gridcore.io.writing import write_files

#: The state of a training whose model has not been saved yet, and that of one whose model has.
UNFINISHED, FINISHED = "progress.ckpt", "training_state.pt"
_KIND = "training in progress"
#: The `trainer.*` keys that say how long a training is.
_LENGTHS = ("max_epochs", "max_steps", "patience")
#: Those that change what is learnt or how it is validated. The others, such as the hardware, may change midway.
_DECISIVE = (
    "overfit_batches",
    "limit_train_batches",
    "limit_val_batches",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "gradient_clip_algorithm",
)

log = logging.getLogger("gridahead")


@dataclass(frozen=True, eq=False)
class Progress:
    """The file in `folder` that holds a training's weights, optimizer state and losses, and its number of `epochs`."""

    folder: Path
    #: True insists on going on, False starts again, and None goes on where that is possible.
    resume: bool | None
    #: `patience`, and the arguments of Lightning's Trainer.
    options: Mapping[str, Any]
    #: A hash of the data and the settings. Only a training with the same hash can go on from the file.
    fingerprint: str
    #: The hash that earlier releases gave this training, which also covers its length.
    former_fingerprint: str | None = None

    def save(self, state: Mapping[str, Any]) -> None:
        content = {"fingerprint": self.fingerprint, "lengths": lengths(self.options), **state}
        write_files(self.folder, {UNFINISHED: checkpoint_bytes(_KIND, content)})

    @cached_property
    def saved(self) -> dict[str, Any] | None:
        """The state to go on from, or None if training is to start from the beginning."""
        if self.resume is False:
            return None
        faults = []
        for path in filter(Path.exists, (self.folder / UNFINISHED, self.folder / FINISHED)):
            try:
                state = read_checkpoint(path, _KIND)
            except CheckpointError:
                faults.append(f"{path} cannot be read")
                continue
            epochs = state.setdefault("epochs", len(state.get("losses", ())))
            if state["fingerprint"] not in (self.fingerprint, self.former_fingerprint):
                faults.append(f"{path} is from other data or settings")
            elif epochs > self.options["max_epochs"]:
                faults.append(f"{path} is from epoch {epochs}, beyond trainer.max_epochs")
            elif path.name == UNFINISHED or self.resume or self._is_longer_than(state):
                kind = "an interrupted" if path.name == UNFINISHED else "a finished"
                log.info("going on after epoch %s of %s training", epochs, kind)
                return state
        if self.resume and faults:
            raise CheckpointError(f"resume: {faults[0]}; repeat its command, or set resume=false")
        if self.resume:
            raise CheckpointError(
                f"resume: {self.folder} holds no interrupted training, nor a finished one; set out to the folder of one"
            )
        if faults:
            log.warning("%s, so training starts again", faults[0])
        return None

    def _is_longer_than(self, state: Mapping[str, Any]) -> bool:
        pairs = zip(lengths(self.options), state.get("lengths", ()), strict=False)
        return any((new if new and new > 0 else np.inf) > old for new, old in pairs if old and old > 0)


def lengths(options: Mapping[str, Any]) -> list[int | None]:
    """Return the limits on a training's length. None and -1 are no limit."""
    return [options.get(key) for key in _LENGTHS]


def digest(*parts: Any) -> str:
    """Return a hash of arrays, by their values, and of anything else by its text."""
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(np.ascontiguousarray(part).data if isinstance(part, np.ndarray) else str(part).encode())
    return hashed.hexdigest()


def progress_in(
    folder: Path | None, resume: bool | None, options: Mapping[str, Any], *inputs: Any, former: str | None = None
) -> Progress | None:
    """Return the progress of a training on `inputs`, which are its data and settings, or None if it keeps none."""
    if folder is None or options.get("fast_dev_run"):
        return None
    return Progress(folder, resume, options, digest([options.get(key) for key in _DECISIVE], *inputs), former)


def warn_of_stall(epochs: int) -> None:
    """Say why a training that was to go on does not."""
    log.warning("training had stopped early, after epoch %s, and learns no more; raise trainer.patience", epochs)
