"""The one checkpoint format: tensors and plain values, which load without running any code."""

import io
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridcore.errors import CheckpointError
from gridcore.io.digests import record_digest

FORMAT = 1


def checkpoint_bytes(kind: str, content: Mapping[str, Any]) -> bytes:
    """Return the bytes of a checkpoint file. `kind` names the type of model, which `read_checkpoint` checks."""
    import torch

    buffer = io.BytesIO()
    torch.save({"format": FORMAT, "kind": kind, **content}, buffer)
    return buffer.getvalue()


def read_checkpoint(path: Path, *kinds: str) -> dict[str, Any]:
    """Return a checkpoint's content, with its tensors on the CPU. It must hold a model of one of `kinds`."""
    try:
        raw = path.read_bytes()
        record_digest(path, raw)
    except OSError as error:
        raise CheckpointError(f"cannot read checkpoint {path}: {error.strerror}") from None
    import torch

    try:
        # torch does not verify the archive's checksums, so a flipped bit would load as another weight.
        if zipfile.ZipFile(io.BytesIO(raw)).testzip() is not None:
            raise zipfile.BadZipFile
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(io.BytesIO(raw), map_location="cpu", weights_only=True)
        found_format, found_kind = int(content["format"]), content["kind"]
    except Exception:  # unpickling fails in many ways, and they all mean the same to a user
        raise damaged(path) from None
    if found_format > FORMAT:
        raise CheckpointError(
            f"checkpoint {path} has format {found_format}, newer than this version reads ({FORMAT}); upgrade gridahead"
        )
    if found_kind not in kinds:
        raise CheckpointError(f"checkpoint {path} holds a {found_kind}, and a {' or a '.join(kinds)} is needed here")
    return dict(content)


def damaged(path: Path) -> CheckpointError:
    """Return the error to raise for a checkpoint whose content cannot be used."""
    return CheckpointError(f"checkpoint {path} is damaged or was not written by gridahead; restore it or train again")
