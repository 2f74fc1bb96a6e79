"""The `model.*` keys of the generators."""

from typing import Annotated, Literal

from pydantic import Field

from forecasting.models.settings import Size
from gridcore.base.settings import Count, Positive, Settings

NAMES = ("timegan", "timevae")


class GeneratorSettings(Settings):
    """The architecture, size and training of a generator of whole days."""

    name: Literal["timegan", "timevae"]
    hidden: Size = 64
    #: The number of types that days are clustered into. By default, that from 2 to 6 with the best BIC.
    day_types: Annotated[Count, Field(le=50)] | None = None
    learning_rate: Positive = 0.006
    batch_size: Annotated[Size, Field(ge=4)] = 32
    batches_per_epoch: Count = 100
