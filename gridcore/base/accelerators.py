"""Which device trains a model."""

from gridcore.errors import SettingsError, suggestion

_NAMES = ("auto", "cpu", "gpu", "cuda", "mps")


def torch_device(accelerator: object) -> str:
    """Return torch's name for what `trainer.accelerator` asks for."""
    import torch

    if accelerator not in _NAMES:
        raise SettingsError(f'trainer.accelerator: "{accelerator}" is unknown; {suggestion(accelerator, _NAMES)}')
    there = ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available() + ["cpu"]
    fitting = [name for name in there if accelerator in ("auto", name) or (accelerator == "gpu" and name != "cpu")]
    if not fitting:
        build = "" if torch.version.cuda else f", and this torch ({torch.__version__}) is built without CUDA"
        raise SettingsError(
            f"trainer.accelerator={accelerator}: torch finds no such GPU{build}; use trainer.accelerator=cpu"
        )
    return fitting[0]
