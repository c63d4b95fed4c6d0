"""Functions that keep a run's time limit, however slow they are and wherever a solver calls them."""

import math
import time
from dataclasses import dataclass

from torch import Tensor

from torchadmm.clock import require_time
from torchadmm.linalg.hessian import Hessian
from torchadmm.terms.smooth import Smooth


@dataclass
class Timed:
    """A function that raises `OutOfTime` once only the time for `reserved` more evaluations is left."""

    function: Smooth
    deadline: float  # on this rank's time.monotonic()
    reserved: int = 0
    seconds: float = math.inf  # of the quickest evaluation so far

    @property
    def quadratic(self) -> bool:
        return self.function.quadratic

    def value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        self._require_time()
        began = time.monotonic()
        answer = self.function.value_and_gradient(x)
        self.seconds = min(self.seconds, time.monotonic() - began)
        return answer

    def hessian(self, x: Tensor) -> Hessian:
        self._require_time()
        hessian = self.function.hessian(x)

        def product(v: Tensor) -> Tensor:
            self._require_time()
            return hessian.apply(v)

        return Hessian(product, x) if type(hessian) is Hessian else hessian  # a stored one needs no loop of products

    def _require_time(self) -> None:
        require_time(self.deadline - (self.reserved * self.seconds if self.seconds < math.inf else 0.0))
