"""One client's share of the pooled mean loss, as a function of the flat parameter vector."""

import math
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import grad

from torchadmm.clock import require_time
from torchadmm.driver.checkpoint import probe
from torchadmm.errors import InputError
from torchadmm.linalg.hessian import Hessian
from torchadmm.problems.module.data import Batch, Room, TensorBatches, count_rows, map_tensors, place, stored
from torchadmm.problems.module.network import Network, all_finite
from torchadmm.terms.smooth import finite_differences

LossFunction = Callable[[Any, Any], Tensor]

_GRADIENT, _PRODUCT = 2, 5  # about what a gradient and a Hessian product cost, in forward passes


class Client:
    """f(x) = Σ losses of this client's rows ÷ the rows of all clients.

    Random draws follow from the seed, the client's number and the step alone. So f is a fixed function, as a line
    search needs, and a run depends neither on where a client lives nor on whether it was resumed.
    """

    quadratic = False

    def __init__(
        self,
        network: Network,
        loss_fn: LossFunction,
        source: Iterable[Batch],
        seed: tuple[int, int],
        room: Room,
        *,
        hold: bool,
    ) -> None:
        self.network, self.loss_fn, self.origin, self.seed = network, loss_fn, source, seed
        with self._seeded():
            self.source, began = room.keep(list(source) if hold else source), time.monotonic()
            sizes = self._checked_sizes()
        self.deadline = math.inf  # at which a gradient or a Hessian product raises OutOfTime
        self._reading, self._quickest = time.monotonic() - began, math.inf  # seconds, for a pass and for one loss
        self.rows, self._epoch, self._sizes = sum(sizes), len(sizes), sizes
        self.pooled_rows = self.rows  # until the ranks have met
        self._step, self._batch, self._stream = -1, (), self._endless()

    @property
    def share(self) -> float:
        return self.rows / self.pooled_rows

    @property
    def seconds(self) -> float:
        """About what `value` takes."""
        return self._reading + self._epoch * self._quickest if self.rows else 0.0

    def fewest_rows(self, steps: int) -> int:
        """That so many minibatches can hold."""
        return sum(sorted(self._sizes)[:steps])

    def check(self) -> None:
        """Try the first batch, so that a loss that cannot work fails before the run."""
        try:
            self._try_batch()
        except RuntimeError:
            if not self.network.widened:
                raise
            self.network.widened = False  # the module or the loss insists on half precision
            self._try_batch()

    def _checked_sizes(self) -> list[int]:
        sizes, finite = [], self.network.x.new_ones((), dtype=torch.bool)
        for rows, batch in self._batches():
            sizes.append(rows)
            map_tensors(lambda tensor: finite.logical_and_(stored(tensor).isfinite().all()), batch)
        if not finite:
            raise InputError(f"the data of client {self.seed[1]} holds NaN or infinite values.")
        return sizes

    def _try_batch(self) -> None:
        with self.network.lent(dropout=False), self._seeded(), torch.enable_grad():
            for _, batch in self._batches():
                loss, parameters = self._loss(batch), self.network.parameters
                paths = grad(loss, parameters, allow_unused=True) if loss.requires_grad else ()
                if all(path is None for path in paths):
                    raise InputError("the loss does not depend on any trainable parameter of the module.")
                if not all_finite(each.to_dense() for each in (loss, *paths) if each is not None):
                    raise InputError("the loss or its gradient is NaN or infinite at the module's initial parameters.")
                return

    def value(self, cutoff: float) -> float:
        """f at the published parameters."""
        with self.network.lent(dropout=False):
            return float(self.forward(cutoff))

    def forward(self, cutoff: float) -> Tensor:
        """f at the parameters that the lent module holds. The pass may change its buffers.

        If it lasts until `cutoff`, the rows so far stand for the rest.
        """
        summed, seen = self.network.x.new_zeros((), dtype=torch.float64), 0
        with self._seeded(), torch.no_grad():
            for rows, batch in self._batches():
                summed, seen = summed.add_(self._loss(batch), alpha=rows), seen + rows
                if time.monotonic() >= cutoff:
                    break
        return summed * (self.share / max(seen, 1))

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        value, gradient = x.new_zeros((), dtype=torch.float64), torch.zeros_like(x)
        with self._at(x):
            for loss in self._losses(_GRADIENT):
                value += loss.detach()
                gradient += self.network.gradient(loss)
        return float(value), gradient

    def hessian(self, x: Tensor) -> Hessian:
        by_differences, differentiable = finite_differences(self, x), False

        def product(v: Tensor) -> Tensor:
            nonlocal differentiable
            result = torch.zeros_like(x)
            try:
                with self._at(x):
                    for loss in self._losses(_PRODUCT):
                        result += self.network.gradient(self.network.gradient(loss, differentiable=True) @ v)
            except RuntimeError:  # a constant gradient, or an operation with no second derivative
                return by_differences(v)
            differentiable = differentiable or all_finite([result])  # a singular point spoils every product
            return result if differentiable else by_differences(v)

        return Hessian(product, x)

    def sample(self, x: Tensor, step: int) -> tuple[Tensor, Tensor]:
        if self.rows == 0:
            return x.new_zeros(()), torch.zeros_like(x)
        if not 0 <= step - self._step <= 1:  # the run was resumed: replay the pass that it was in
            self._step, self._stream = step - step % self._epoch - 1, self._endless()
        while self._step < step:
            self._step += 1
            with self._seeded(1, self._step):
                self._batch = next(self._stream)
        self.network.load(x)
        with self._seeded(2, step), torch.enable_grad():
            loss = self._loss(self._batch) * self.share
            return loss.detach(), self.network.gradient(loss)

    def row_sum(self) -> float:
        """A sum over rows, and so the same however they are dealt. A loader may draw its rows anew, and adds 0."""
        if not (isinstance(self.origin, TensorBatches) and self.rows):
            return 0.0
        value = 0.0
        for batch in TensorBatches(self.origin.tensors, batch_size=1024, shuffle=False):
            rows = torch.cat([t.to_dense().reshape(len(t), -1).to(batch[0].device, torch.float64) for t in batch], 1)
            value += float((rows @ probe(rows[0])).sin().sum())
        return value

    def _losses(self, cost: float) -> Iterator[Tensor]:
        """A batch is begun only if there is time for its work, which is `cost` forward passes."""
        for rows, batch in self._batches():
            require_time(self.deadline - (cost * self._quickest if self._quickest < math.inf else 0.0))
            yield self._loss(batch) * (rows / self.pooled_rows)

    def _loss(self, batch: Batch) -> Tensor:
        *inputs, target = batch
        began = time.monotonic()
        loss = self.loss_fn(self.network.module(*inputs), target)
        self._quickest = min(self._quickest, time.monotonic() - began)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            found = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            raise InputError(f"loss_fn must return the batch's mean loss as a tensor of one number, not {found}.")
        return loss.reshape(()).to(self.network.dtype)

    def _batches(self) -> Iterator[tuple[int, Batch]]:
        placed = partial(place, device=self.network.device, dtype=self.network.working_dtype)
        return ((rows, map_tensors(placed, batch)) for batch in self.source if (rows := count_rows(batch)))

    def _endless(self) -> Iterator[Any]:
        while True:
            batch = None
            for _, batch in self._batches():
                yield batch
            if batch is None:
                raise InputError("a DataLoader gave no batches on a later pass: its data must be readable repeatedly.")

    @contextmanager
    def _at(self, x: Tensor) -> Iterator[None]:
        with self.network.lent(dropout=False), self._seeded(), torch.enable_grad():
            self.network.load(x)
            yield

    @contextmanager
    def _seeded(self, *key: int) -> Iterator[None]:
        """Seed torch for the length of a block, and leave the caller's random state as it was."""
        seed, device = zlib.crc32(repr((*self.seed, *key)).encode()), self.network.device
        indices = [device.index] if device.type == "cuda" else []
        generators = [torch.default_generator, *(torch.cuda.default_generators[index] for index in indices)]
        states = [generator.get_state() for generator in generators]
        for generator in generators:
            generator.manual_seed(seed)
        try:
            yield
        finally:
            for generator, state in zip(generators, states, strict=True):
                generator.set_state(state)
