"""Finds and loads the pretrained Chronos-2 of Ansari et al. (2025), doi:10.48550/arXiv.2510.15821.

Only two files are read, `config.json` and `model.safetensors`, and neither can hold code. A checkpoint may name any
folder, so the loaders of `transformers` are not used: they follow a config's pointers to other repositories.
"""

import hashlib
import json
import logging
import re
from collections import OrderedDict
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri

from forecasting.probabilistic.quantiles import KNOT_SCORES
from gridcore.base.arrays import Floats
from gridcore.errors import CheckpointError

_FILES = ("config.json", "model.safetensors")
#: A name on the Hugging Face hub, with an optional branch or commit.
_HUB_NAME = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@(\w[\w.-]*))?")
#: The keys of `config.json` that describe the layers. All others are ignored.
_CONFIG_KEYS = (
    *("chronos_config", "d_model", "d_kv", "d_ff", "num_layers", "num_heads"),
    *("layer_norm_epsilon", "feed_forward_proj", "rope_theta"),
)
_MOST_KEPT_BYTES = 256_000_000

log = logging.getLogger("gridahead")


class MissingExtraError(CheckpointError):
    """The packages of the extra `chronos` are not installed."""


class Output(NamedTuple):
    """What the model makes of one series."""

    #: At the knots, of shape (steps, knots), in the series' unit.
    quantiles: Floats
    #: The last layer's state for each patch of steps that is forecast, of shape (patches, width).
    states: Floats


class Pretrained:
    """A Chronos-2 whose weights never change.

    Attributes
    ----------
    source
        Where it is found again: an absolute folder, or a name on the hub with its commit.
    digest
        The SHA-256 of its layers' description and its weights.
    width, patch
        The size of a state, and the steps that one state describes.
    longest_context, longest_horizon
        In steps.
    """

    def __init__(self, source: str, folder: Path) -> None:
        self.source = source
        try:
            stated = json.loads((folder / _FILES[0]).read_bytes())
            config = {key: stated[key] for key in _CONFIG_KEYS if key in stated}
            with (folder / _FILES[1]).open("rb") as file:
                hashed = hashlib.file_digest(file, "sha256")
            hashed.update(json.dumps(config, sort_keys=True).encode())
            self._model = _built(config, folder / _FILES[1])
        except Exception as error:  # three libraries read these files, each with errors of its own
            reason = " ".join(str(error).split())
            raise CheckpointError(
                f"{folder} holds no Chronos-2 ({reason:.200}); it needs the {' and the '.join(_FILES)} of one, "
                "such as amazon/chronos-2"
            ) from None
        self.digest = hashed.hexdigest()
        sizes = self._model.chronos_config
        self.width: int = self._model.model_dim
        self.patch: int = sizes.output_patch_size
        self.longest_context: int = sizes.context_length
        self.longest_horizon: int = sizes.max_output_patches * self.patch
        scores = ndtri(sizes.quantiles)
        self._to_knots = np.array([np.interp(KNOT_SCORES, scores, row) for row in np.eye(len(scores))], np.float32)
        self._kept: OrderedDict[bytes, Output] = OrderedDict()
        self._kept_bytes = 0

    def forecast(self, past: Floats, future: Floats) -> Output:
        """Forecast the first row of `past` (rows, steps). The other rows are known inputs, which go on in `future`.

        NaN is a gap, and all of the first row of `future`. Results are kept, since training, calibration and the
        runs of a backtest ask for the same forecasts.
        """
        key = hashlib.sha256(repr((past.shape, future.shape)).encode() + past.tobytes() + future.tobytes()).digest()
        if key not in self._kept:
            self._kept[key] = self._run(past, future)
            self._kept_bytes += sum(part.nbytes for part in self._kept[key])
            while self._kept_bytes > _MOST_KEPT_BYTES:
                self._kept_bytes -= sum(part.nbytes for part in self._kept.popitem(last=False)[1])
        return self._kept[key]

    def _run(self, past: Floats, future: Floats) -> Output:
        # One series at a time: a batch saves only a tenth on a CPU, and its size would sway the rounding.
        model, steps = self._model, future.shape[1]
        patches = -(-steps // self.patch)
        with torch.inference_mode():
            encoded, (centre, spread), *_ = model.encode(
                context=torch.from_numpy(past),
                future_covariates=torch.from_numpy(future),
                group_ids=torch.zeros(len(past), dtype=torch.long),
                num_output_patches=patches,
            )
            states = encoded[0][0, -patches:]
            scaled = model.output_patch_embedding(states).reshape(patches, -1, self.patch).transpose(1, 2)
            quantiles = model.instance_norm.inverse(scaled.flatten(0, 1)[:steps], (centre[0], spread[0]))
        return Output(np.sort(quantiles.numpy(), axis=1) @ self._to_knots, states.numpy().copy())


def load_pretrained(source: str) -> Pretrained:
    """Return the model in a folder, or else that of this name on the hub. The hub is asked only if it is not cached."""
    _require_extra()
    folder, named = Path(source).expanduser(), _HUB_NAME.fullmatch(source)
    if folder.is_dir():
        folder = folder.resolve()
        source = str(folder)
    elif named:
        folder = _fetched(named[1], named[2])
        source = f"{named[1]}@{folder.name}"
    else:
        raise CheckpointError(f"{source} is neither a folder nor a name on the hub, like amazon/chronos-2")
    changed = tuple(path.stat().st_mtime_ns for name in _FILES if (path := folder / name).exists())
    return _loaded(source, folder, changed)


@lru_cache(maxsize=2)
def _loaded(source: str, folder: Path, changed: tuple[int, ...]) -> Pretrained:
    """Share a model among the forecasters of a process, until its files change."""
    return Pretrained(source, folder)


def _require_extra() -> None:
    try:
        import chronos.chronos2  # noqa: F401
    except ImportError as error:
        raise MissingExtraError(
            f'Chronos-2 needs packages that are missing ({error}); run pip install ".[chronos]" in the checkout'
        ) from None


def _fetched(name: str, revision: str | None) -> Path:
    """Return the folder of the hub's cache that holds a model, after downloading it if need be."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    try:
        paths = [try_to_load_from_cache(name, file, revision=revision) for file in _FILES]
        if not all(isinstance(path, str) for path in paths):
            log.info("downloading %s from the Hugging Face hub, which is needed only once", name)
            paths = [hf_hub_download(name, file, revision=revision) for file in _FILES]
    except Exception as error:  # the errors of the hub and of its HTTP client share no base
        raise CheckpointError(
            f"{name} is not a folder, and cannot be fetched from the Hugging Face hub ({type(error).__name__}); check "
            f"the name and the network, or run `hf download {name} --local-dir FOLDER` elsewhere and copy that folder"
        ) from None
    return Path(str(paths[0])).parent


def _built(config: dict[str, Any], weights: Path) -> Any:
    from chronos.chronos2 import Chronos2Model
    from chronos.chronos2.config import Chronos2CoreConfig
    from safetensors.torch import load_file
    from transformers.initialization import no_init_weights

    with no_init_weights(), torch.random.fork_rng(devices=[]):
        model = Chronos2Model(Chronos2CoreConfig(**json.loads(json.dumps(config))))
    model.load_state_dict(load_file(weights))
    return model.float().eval().requires_grad_(False)
