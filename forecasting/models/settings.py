"""The `model.*` keys of the forecasters."""

import json
from collections.abc import Mapping, Set
from pathlib import PurePath
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, field_validator, model_serializer, model_validator

from gridcore.base.settings import Count, Name, NonNegative, Positive, Settings, validated
from gridcore.errors import SettingsError, listing, suggestion

Size = Annotated[Count, Field(le=4096)]
_MOST_MEMBERS = 8

# Chosen on validation periods. The fine structure of PV takes AdamW twice as many steps as Muon.
_BY_KIND: dict[str, dict[str, Any]] = {
    "pv": {"optimizer": "muon", "weight_decay": 0.3},
    "wind": {"optimizer": "adamw", "weight_decay": 0.02},
    "load": {"optimizer": "adamw", "weight_decay": 0.1},
}


class _SharedSettings(Settings):
    #: False forecasts from known inputs and the calendar alone, for a plant whose readings do not arrive in time.
    history: bool = True
    #: False shows each site only its own readings.
    other_sites: bool = True
    #: Whether the quantiles are adjusted by the model's recent errors.
    calibrate: bool = True


class CnnLstmSettings(_SharedSettings):
    """The layers and the training of a CNN-LSTM, or of a network with only one of those two parts."""

    name: Literal["cnn_lstm", "cnn", "lstm"] = "cnn_lstm"
    #: "raw" shows the network only the last ten readings of all sites, as in Dai et al. (2023).
    inputs: Literal["features", "raw"] = "features"
    #: The encoder: the channels of each convolution, the width of the max pooling, the size of a dense layer, whether
    #: layers are normalised, and the size of each LSTM.
    filters: Annotated[tuple[Size, ...], Field(max_length=2)] = (16, 32)
    pooling: Count = 1
    dense: Size | None = None
    layer_norm: bool = False
    lstm: Annotated[tuple[Size, ...], Field(max_length=8)] = (32,)
    #: The number of heads whose quantiles are averaged, and the width of each.
    members: Annotated[Count, Field(le=64)] = 3
    hidden: Size = 64
    dropout: Annotated[NonNegative, Field(lt=1)] = 0.45
    # The next two are left out of the repr, of which the progress files of earlier releases hold a hash.
    #: The share of a lead's features that each training window hides. It keeps many known inputs from being overfitted.
    input_dropout: Annotated[NonNegative, Field(lt=1)] = Field(default=0.0, repr=False)
    #: Whether every second batch is cut from `augmentation.augmented` series. A new network for loads alone does so.
    augment: bool | None = Field(default=None, repr=False)
    #: This and the weight decay default by the kind of series.
    optimizer: Literal["adamw", "muon"] | None = None
    learning_rate: Positive = 0.012
    weight_decay: NonNegative | None = None
    #: The windows in a batch, and how many lead times of each are trained on.
    batch_size: Size = 128
    leads_per_window: Annotated[Count, Field(le=256)] = 12
    batches_per_epoch: Count = 100
    #: After early stopping, train on the validation period too.
    refit: bool = True

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Give a "cnn" no LSTM layers and an "lstm" no filters, unless the keys say otherwise."""
        if not isinstance(value, Mapping):
            return value
        left_out = {"cnn": "lstm", "lstm": "filters"}.get(value.get("name", ""))
        return {left_out: (), **value} if left_out else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (bool(self.filters), bool(self.lstm)) != ("cnn" in self.name, "lstm" in self.name):
            raise ValueError("cnn has only filters, lstm only lstm layers, and cnn_lstm both")
        return self

    def for_kinds(self, kinds: Set[str], *, may_augment: bool = True) -> Self:
        """Return the settings with the defaults for these kinds of series filled in.

        Unless it `may_augment`, a network is augmented only if it has that key.
        """
        defaults = _BY_KIND.get(min(kinds) if len(kinds) == 1 else "", _BY_KIND["load"])
        augment = may_augment and kinds == {"load"} and self.history and self.inputs == "features"
        defaults = defaults | {"augment": augment}
        return self.model_copy(update={key: value for key, value in defaults.items() if getattr(self, key) is None})


class ElmSettings(_SharedSettings):
    """The size of an extreme learning machine's random hidden layer, and of the sample that it is fitted to."""

    name: Literal["elm"]
    hidden: Annotated[Count, Field(le=500)] = 30
    #: The number of outcomes that the linear program is fitted to.
    samples: Annotated[Count, Field(ge=100, le=100_000)] = 3000


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, PurePath) else value


class ChronosSettings(Settings):
    """Which pretrained Chronos-2 is used, and how it is adapted."""

    #: It forecasts each series from that series' readings.
    history: ClassVar[bool] = True
    other_sites: ClassVar[bool] = False
    #: The adapting layer's training, chosen on validation periods.
    weight_decay: ClassVar[float] = 0.1
    batch_size: ClassVar[int] = 16
    batches_per_epoch: ClassVar[int] = 20
    leads_per_window: ClassVar[int] = 96

    name: Literal["chronos"]
    #: A folder, or a name on the Hugging Face hub, to which "@" and a commit may be added.
    pretrained: Annotated[Name, BeforeValidator(_as_text)] = "amazon/chronos-2"
    #: The hash that the pretrained model must have. Training fills it in.
    sha256: Annotated[str, Field(pattern="^[0-9a-f]{64}$")] | None = None
    #: The most steps of the past that it reads.
    context: Annotated[Count, Field(ge=16, le=8192)] = 2048
    #: Whether a layer on top of it is trained, and on how many windows.
    finetune: bool = True
    samples: Annotated[Count, Field(ge=10, le=10_000)] = 160
    learning_rate: Positive = 0.001
    #: Whether the quantiles are adjusted by the model's recent errors.
    calibrate: bool = True


MemberSettings = CnnLstmSettings | ElmSettings | ChronosSettings


class EnsembleSettings(Settings):
    """The forecasters that are blended. They share their inputs, and only the blend is calibrated."""

    name: Literal["ensemble"]
    members: tuple[MemberSettings, ...] = (CnnLstmSettings(), ChronosSettings(name="chronos"))
    calibrate: bool = True

    @property
    def history(self) -> bool:
        return self.members[0].history

    @property
    def other_sites(self) -> bool:
        return any(member.other_sites for member in self.members)

    @field_validator("members", mode="before")
    @classmethod
    def _checked_members(cls, members: Any) -> Any:
        if not isinstance(members, list | tuple) or not 2 <= len(members) <= _MOST_MEMBERS:
            raise ValueError(f"must list 2 to {_MOST_MEMBERS} forecasters, like [cnn_lstm,chronos]")
        checked = [_member(member, f"model.members.{number}") for number, member in enumerate(members)]
        if len({member.history for member in checked}) > 1:
            raise ValueError("they share their inputs, so all or none have history=false, which chronos cannot")
        return checked


def _member(member: Any, place: str) -> Any:
    """Return the settings of an ensemble's member, which is given by its name or by its keys."""
    if isinstance(member, MemberSettings):
        return member
    keys = member if isinstance(member, Mapping) else {"name": member}
    name, choices = keys.get("name"), [name for name in _MODELS if name != "ensemble"]
    if "_target_" in keys:
        raise SettingsError(f"{place}: a network of your own cannot be a member; choose from {listing(choices)}")
    if name not in choices:
        problem = "needs a name" if name is None else f'"{name}" cannot be a member'
        raise SettingsError(f"{place}: {problem}; {suggestion(name, choices)}")
    if keys.get("calibrate") is False:
        raise SettingsError(f"{place}.calibrate: only the blend is calibrated; set model.calibrate")
    return validated(_MODELS[name], keys, place)


def class_name(target: Any) -> Any:
    """Return the name by which a class is imported. Anything else is returned as it is."""
    return f"{target.__module__}.{target.__qualname__}" if isinstance(target, type) else target


class CustomSettings(_SharedSettings):
    """A user's own network, and its training. The training's keys mean what they do for a CNN-LSTM."""

    #: The network's class, like "my_networks.Small".
    target: Annotated[str, BeforeValidator(class_name), Field(alias="_target_", pattern=r"^[\w.<>]+$")]
    #: All other `model.*` keys, which go to its constructor.
    arguments: dict[str, JsonValue]
    learning_rate: Positive = 0.003
    weight_decay: NonNegative = 0.1
    batch_size: Size = 128
    leads_per_window: Annotated[Count, Field(le=256)] = 12
    batches_per_epoch: Count = 100
    refit: bool = True

    @property
    def name(self) -> str:
        return self.target

    @classmethod
    def training_keys(cls) -> list[str]:
        """Return the `model.*` keys that do not go to the constructor."""
        return ["name", *(field.alias or key for key, field in cls.model_fields.items() if key != "arguments")]

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Gather the constructor's keys. `name` is dropped, since the command line always gives the default one."""
        if not isinstance(value, Mapping):
            return value
        training = {key: item for key, item in value.items() if key in cls.training_keys() and key != "name"}
        return training | {
            "arguments": {key: _as_lists(item) for key, item in value.items() if key not in cls.training_keys()}
        }

    @field_validator("arguments")
    @classmethod
    def _no_inner_target(cls, arguments: dict[str, JsonValue]) -> dict[str, JsonValue]:
        if '"_target_":' in json.dumps(arguments):
            raise ValueError("a checkpoint holds plain values only, so build inner objects in the network's class")
        return arguments

    @model_serializer
    def _as_keys(self) -> dict[str, Any]:
        """Return the `model.*` keys as a user writes them."""
        training = {key: value for key, value in self if key not in ("target", "arguments")}
        return {"_target_": self.target, **self.arguments, **training}


def _as_lists(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_lists(item) for key, item in value.items()}
    return [_as_lists(item) for item in value] if isinstance(value, list | tuple) else value


#: The settings of the forecasters that learn by gradient descent.
NetworkSettings = CnnLstmSettings | CustomSettings
ModelSettings = NetworkSettings | ElmSettings | ChronosSettings | EnsembleSettings
_MODELS: dict[str, type[ModelSettings]] = {
    "cnn_lstm": CnnLstmSettings,
    "cnn": CnnLstmSettings,
    "lstm": CnnLstmSettings,
    "elm": ElmSettings,
    "chronos": ChronosSettings,
    "ensemble": EnsembleSettings,
}
#: The names of the bundled forecasters.
FORECASTERS = tuple(_MODELS)


#: The keys that may change when a trained network is trained further.
TUNABLE = frozenset(
    {
        "dropout",
        "input_dropout",
        "augment",
        "optimizer",
        "learning_rate",
        "weight_decay",
        "batch_size",
        "leads_per_window",
        "batches_per_epoch",
        "refit",
        "calibrate",
    }
)


def members_of(settings: ModelSettings) -> tuple[ModelSettings, ...]:
    """Return an ensemble's members, or any other forecaster alone."""
    return settings.members if isinstance(settings, EnsembleSettings) else (settings,)


def is_costly(settings: ModelSettings) -> bool:
    """Return whether a forecast runs a pretrained model, and so takes about half a second for each series."""
    return any(isinstance(member, ChronosSettings) for member in members_of(settings))


def model_settings(keys: Mapping[str, Any]) -> ModelSettings:
    """Return the checked settings of the forecaster that the key `_target_` or else `name` chooses."""
    if keys.get("_target_") is not None:
        return validated(CustomSettings, keys, "model")
    name = keys.get("name", "cnn_lstm")
    if not isinstance(name, str) or name not in _MODELS:
        raise SettingsError(f'model: "{name}" is unknown; {suggestion(name, _MODELS)}')
    return validated(_MODELS[name], keys, "model")
