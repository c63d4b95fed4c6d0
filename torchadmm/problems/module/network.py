"""A torch module as the step sees it: one flat vector of trainable parameters, and some buffers."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import chain

import torch
from torch import Tensor, nn

from torchadmm.devices import HOST, floats
from torchadmm.errors import InputError
from torchadmm.solvers.admm.inner.optimizer import unflatten
from torchadmm.transport.communicator import Communicator

_DROPOUT = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.FeatureAlphaDropout)
_HALF = (torch.float16, torch.bfloat16)


class Network:
    """Every client of a rank computes on the caller's own module, so hooks, ties and wrappers work as they are."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.parameters = _trainable(module)
        self.shapes = [parameter.shape for parameter in self.parameters]
        self.device = self.parameters[0].device
        self.input_dtype = self.parameters[0].dtype
        self.dtype = reduce(torch.promote_types, (p.dtype for p in self.parameters), torch.float32)
        # Most CPUs only emulate half precision, and in it a short step does not change a weight.
        self.widened = self.device.type == "cpu" and self.input_dtype in _HALF
        saved = module.state_dict()  # a buffer that is not saved is a cache
        self._buffer_names = [name for name, _ in module.named_buffers() if name in saved]
        self._modes = {layer: layer.training for layer in module.modules()}
        training = (layer for layer in self._modes if layer.training)
        self.batch_norms = [layer for layer in training if isinstance(layer, nn.modules.batchnorm._BatchNorm)]
        # cuDNN cannot backpropagate through a recurrent layer in eval() mode, and torch's own kernels can.
        self._avoids_cudnn = any(isinstance(layer, nn.RNNBase) and not layer.training for layer in self._modes)
        self.publish(self.flatten(self.parameters).detach(), [buffer.clone() for buffer in self.live_buffers()])

    @property
    def working_dtype(self) -> torch.dtype:
        """That in which a lent module computes."""
        return torch.float32 if self.widened else self.input_dtype

    def publish(self, x: Tensor, buffers: list[Tensor]) -> None:
        """Set what the module holds whenever no client is using it."""
        self.x, self.buffers = x, buffers
        self.restore()

    def publish_joined(self, saved: Tensor) -> None:
        """Publish what `joined` made."""
        x, *buffers = (tensor.clone() for tensor in (self.x, *self.buffers))
        targets = [x, *map(real, buffers)]
        _copy(targets, unflatten(saved, [target.shape for target in targets]))
        self.publish(x, buffers)

    def restore(self) -> None:
        self.load(self.x)
        _copy(self.live_buffers(), self.buffers)
        for layer, training in self._modes.items():
            layer.training = training

    @contextmanager
    def lent(self, *, dropout: bool) -> Iterator[None]:
        """Lend the module to a client, and undo whatever that does to it."""
        for layer, training in self._modes.items():
            layer.training = training and (dropout or not isinstance(layer, _DROPOUT))
        halves = {name: tensor.data for name, tensor in self._tensors() if tensor.dtype in _HALF}
        self._hold({name: data.float() for name, data in halves.items()})
        if suspended := self._avoids_cudnn and torch.backends.cudnn.enabled:
            torch.backends.cudnn.enabled = False
        try:
            yield
        finally:
            if suspended:
                torch.backends.cudnn.enabled = True
            self._hold(halves)
            self.restore()

    @contextmanager
    def averaging(self) -> Iterator[None]:
        """Make batch norm's running statistics the plain mean over the batches that follow."""
        momenta = {layer: layer.momentum for layer in self.batch_norms}
        for layer in momenta:
            layer.reset_running_stats()
            layer.momentum = None
        try:
            yield
        finally:
            for layer, momentum in momenta.items():
                layer.momentum = momentum

    def load(self, x: Tensor) -> None:
        _copy(self.parameters, unflatten(x, self.shapes))
        torch.clear_autocast_cache()  # inside a caller's autocast block, it holds casts of the old values

    def flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([tensor.to_dense().reshape(-1) for tensor in tensors]).to(self.dtype)

    def gradient(self, value: Tensor, *, differentiable: bool = False) -> Tensor:
        pieces = torch.autograd.grad(value, self.parameters, create_graph=differentiable, materialize_grads=True)
        return self.flatten(pieces)

    def live_buffers(self) -> list[Tensor]:
        """Looked up each time, because a forward pass may replace a buffer."""
        buffers = dict(self.module.named_buffers(remove_duplicate=False)) if self._buffer_names else {}
        return [buffers[name].detach() for name in self._buffer_names]

    def _tensors(self) -> Iterator[tuple[str, Tensor]]:
        """Those that may be widened."""
        return chain(self.module.named_parameters(), self.module.named_buffers()) if self.widened else iter(())

    def _hold(self, data: dict[str, Tensor]) -> None:
        for name, tensor in self._tensors():
            tensor.data = data.get(name, tensor.data)

    def layout(self) -> list[str]:
        """A line for each tensor, which ranks can compare."""
        parameters = [("" if p.requires_grad else "frozen ", n, p) for n, p in self.module.named_parameters()]
        buffers = [("buffer ", *named) for named in zip(self._buffer_names, self.buffers, strict=True)]
        return [f"{kind}{name} {tuple(t.shape)} {t.dtype}" for kind, name, t in parameters + buffers]

    def broadcast(self, comm: Communicator) -> None:
        """Take rank 0's tensors, frozen ones included. They travel as bytes, so every dtype arrives exactly."""
        tensors = [parameter.detach() for parameter in self.module.parameters()] + self.live_buffers()
        packed = comm.first(torch.cat([t.contiguous().view(-1).view(torch.uint8).to(self.device) for t in tensors]))
        pieces = zip(packed.split([tensor.nbytes for tensor in tensors]), tensors, strict=True)
        _copy(tensors, [piece.clone().view(like.dtype).view(like.shape) for piece, like in pieces])
        self.publish(self.flatten(self.parameters).detach(), [buffer.clone() for buffer in self.live_buffers()])


@torch.no_grad()
def _copy(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def all_finite(tensors: Iterable[Tensor]) -> bool:
    return all(floats(*(tensor.isfinite().all() for tensor in tensors)))


def _trainable(module: nn.Module) -> list[Tensor]:
    if not isinstance(module, nn.Module):
        raise InputError(f"module must be a torch.nn.Module; got {type(module).__name__}.")
    if any(map(nn.parameter.is_lazy, [*module.parameters(), *module.buffers()])):
        raise InputError("the module has lazy layers that are not initialised: call it once on a batch first.")
    trainable = {name: p for name, p in module.named_parameters() if p.requires_grad and p.numel()}
    if not trainable:
        raise InputError("the module has no trainable parameters.")
    if len(devices := {str(parameter.device) for parameter in trainable.values()}) > 1:
        raise InputError(f"the trainable parameters must be on one device; they are on {', '.join(sorted(devices))}.")
    owners: dict[int, str] = {}
    sound = floats(*(not (p.is_complex() or p.is_meta) and p.isfinite().all() for p in trainable.values()))
    for (name, parameter), finite in zip(trainable.items(), sound, strict=True):
        if not finite:
            raise InputError(f"the parameter {name} must hold finite real numbers.")
        if (owner := owners.setdefault(parameter.data_ptr(), name)) != name:
            raise InputError(f"{owner} and {name} are two parameters in the same memory: to tie them, use one twice.")
    return list(trainable.values())


@dataclass
class Buffers:
    """The consensus of a module's buffers, such as batch norm's running statistics.

    It holds their agreed values, and the weighted sum of the changes that this rank's clients have made since.
    Averaging the changes keeps a constant buffer exact, even where it is infinite. Integers are rounded.
    """

    values: list[Tensor]
    changes: list[Tensor]
    weight: float = 0.0

    @classmethod
    def of(cls, network: Network) -> "Buffers":
        """A change is in its buffer's precision, but at least float32. That of an integer needs float64."""
        changes = []
        for buffer in map(real, network.buffers):
            dtype = torch.promote_types(buffer.dtype, torch.float32) if buffer.is_floating_point() else torch.float64
            changes.append(network.x.new_zeros(buffer.shape, dtype=dtype))
        return cls(network.buffers, changes)

    def add(self, changed: list[Tensor], weight: float) -> None:
        for change, new, old in zip(self.changes, map(real, changed), map(real, self.values), strict=True):
            change += torch.where(new == old, 0.0, new.double() - old.double()).to(change.device) * weight
        self.weight += weight

    def average(self, comm: Communicator) -> None:
        if not self.values:
            return
        weight, *changes = comm.sum(torch.tensor(self.weight, dtype=torch.float64, device=HOST), *self.changes)
        self.values = [buffer.clone() for buffer in self.values]
        for buffer, change in zip(map(real, self.values), changes, strict=True):
            mean = change.to(buffer.device) / (float(weight) or 1.0)
            buffer.copy_(buffer + (mean if buffer.is_floating_point() else mean.round().long()))
        self.changes, self.weight = [torch.zeros_like(change) for change in changes], 0.0


def joined(x: Tensor, buffers: Sequence[Tensor]) -> Tensor:
    """The part of a checkpoint that any number of ranks can resume."""
    return torch.cat([tensor.reshape(-1).to(x.device, torch.float64) for tensor in (x, *map(real, buffers))])


def real(buffer: Tensor) -> Tensor:
    return torch.view_as_real(buffer) if buffer.is_complex() else buffer
