"""The data that `fit_module` takes, as a source of batches for each client."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchadmm.errors import InputError
from torchadmm.linalg.operators import as_tensor

Batch = Sequence[Any]  # the module's inputs, then the target

_FORMS = "a tuple (X, y) of tensors, a DataLoader, or a list of those with one for each client"
_RESIDENT = 0.5  # of a device's free memory, for the data; activations and the solver's vectors need the rest


@dataclass(frozen=True)
class TensorBatches:
    """Tensors in batches of nearly equal size, so that none is left with a single row."""

    tensors: Sequence[Tensor]
    batch_size: int | None
    shuffle: bool

    def __iter__(self) -> Iterator[Batch]:
        rows = len(self.tensors[0])
        if self.batch_size is None or rows <= self.batch_size:
            yield self.tensors
            return
        order = (torch.randperm if self.shuffle else torch.arange)(rows, device="cpu")
        count = min(math.ceil(rows / self.batch_size), rows // min(self.batch_size, 2))
        indices = {device: order.to(device).tensor_split(count) for device in {t.device for t in self.tensors}}
        for k in range(count):
            yield [tensor.index_select(0, indices[tensor.device][k]) for tensor in self.tensors]


class Room:
    """The memory of a device that is left for the data of this rank's clients."""

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype = device, dtype
        self.left = _RESIDENT * torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else 0.0

    def keep(self, source: Iterable[Batch]) -> Iterable[Batch]:
        """The source on the device if it fits, or else as it is, to be streamed. A loader is always streamed."""
        if not (self.left and isinstance(source, list | TensorBatches)):
            return source
        held, sizes = source if isinstance(source, list) else source.tensors, list[int]()
        map_tensors(lambda tensor: sizes.append(self._size(tensor)), held)
        if sum(sizes) > self.left:
            return source
        self.left -= sum(sizes)
        kept = map_tensors(lambda tensor: place(tensor, self.device, self.dtype), held)
        return kept if isinstance(source, list) else replace(source, tensors=kept)

    def _size(self, tensor: Tensor) -> int:
        dtype = self.dtype if tensor.is_floating_point() else tensor.dtype
        if (tensor.device, tensor.dtype) == (self.device, dtype):
            return 0
        if tensor.layout == torch.strided:
            return tensor.numel() * dtype.itemsize
        return stored(tensor).numel() * (dtype.itemsize + 8 * tensor.ndim)  # at most an index for each dimension


def place(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    return tensor.to(device, dtype if tensor.is_floating_point() else None)


def stored(tensor: Tensor) -> Tensor:
    """The entries that a dense or sparse tensor holds."""
    return tensor if tensor.layout == torch.strided else tensor._values() if tensor.is_sparse else tensor.values()


def sources(data: Any, batch_size: int | None, *, shuffle: bool) -> list[Iterable[Batch]]:
    several = isinstance(data, list | tuple) and not any(map(_is_array, data))
    return [_source(each, batch_size, shuffle) for each in (data if several else [data])]


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """Apply a function to each tensor in nested lists, tuples and dictionaries."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, Mapping):
        return {key: map_tensors(function, item) for key, item in value.items()}
    return type(value)(map_tensors(function, item) for item in value) if type(value) in (list, tuple) else value


def count_rows(batch: Batch) -> int:
    """The length of the target, or of its first tensor."""
    if not isinstance(batch, list | tuple) or len(batch) < 2:
        raise InputError("each batch must be a pair (X, y): the module's input, and the second argument of loss_fn.")
    tensors: list[Tensor] = []
    map_tensors(tensors.append, batch[-1])
    target = tensors[0] if tensors else None
    if target is None or target.ndim == 0:
        raise InputError("the target y of each batch must be a tensor with a row for each example.")
    return len(target)


def _is_array(value: Any) -> bool:
    return hasattr(value, "shape")


def _source(data: Any, batch_size: int | None, shuffle: bool) -> Iterable[Batch]:
    if isinstance(data, DataLoader):
        return data
    if not (isinstance(data, list | tuple) and len(data) >= 2 and all(map(_is_array, data))):
        raise InputError(f"data must be {_FORMS}; got {type(data).__name__}.")
    tensors = [
        each.detach() if isinstance(each, Tensor) else as_tensor(np.asarray(each), torch.device("cpu"), dtype=None)
        for each in data
    ]
    if any(tensor.ndim == 0 for tensor in tensors) or len({len(tensor) for tensor in tensors}) > 1:
        shapes = " and ".join(str(tuple(tensor.shape)) for tensor in tensors)
        raise InputError(f"X and y must have the same number of rows; their shapes are {shapes}.")
    return TensorBatches(tensors, batch_size, shuffle)
