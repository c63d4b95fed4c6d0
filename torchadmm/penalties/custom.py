"""A penalty made from the user's own functions."""

from collections.abc import Callable

from torch import Tensor

from torchadmm.errors import InputError
from torchadmm.penalties.base import Penalty, like


class Custom(Penalty):
    """g given by `prox(v, step)`, which is argmin g(x) + ‖x − v‖²/(2·step), and `value(x)`.

    Without `value`, g counts as 0 in the objective, as the indicator of a set does.
    """

    def __init__(self, prox: Callable[[Tensor, float], Tensor], *, value: Callable[[Tensor], Tensor] | None = None):
        if not callable(prox) or not (value is None or callable(value)):
            raise InputError("Custom takes the functions prox(v, step) and, optionally, value(x).")
        self._prox, self._value = prox, value

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(()) if self._value is None else like(self._value(x), x)

    def prox(self, v: Tensor, step: float | Tensor) -> Tensor:
        return like(self._prox(v.clone(), float(step)), v)  # the copy lets the function work in place
