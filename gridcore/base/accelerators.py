"""The choice of the hardware, CPU or GPU, on which torch trains a model."""

from gridcore.errors import SettingsError, suggestion

_NAMES = ("auto", "cpu", "gpu", "cuda", "mps")


def torch_device(accelerator: object) -> str:
    """Return "cuda", "mps" or "cpu" for a value of `trainer.accelerator`. "auto" prefers them in that order."""
    import torch

    if accelerator not in _NAMES:
        raise SettingsError(f'trainer.accelerator: "{accelerator}" is unknown; {suggestion(accelerator, _NAMES)}')
    is_available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    available = [name for name in is_available if is_available[name]]
    fitting = [name for name in available if accelerator in ("auto", name) or (accelerator == "gpu" and name != "cpu")]
    if not fitting:
        build = "" if torch.version.cuda else f", and this torch ({torch.__version__}) is built without CUDA"
        raise SettingsError(
            f"trainer.accelerator={accelerator}: torch finds no such GPU{build}; use trainer.accelerator=cpu"
        )
    return fitting[0]
