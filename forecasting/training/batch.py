"""The type of a batch, which every network takes."""

from collections.abc import Mapping

from torch import Tensor

#: Tensors by name. The first axis of each counts the examples.
Batch = Mapping[str, Tensor]
