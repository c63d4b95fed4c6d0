"""Copies of an estimator that holds a process group, which can itself be neither copied nor pickled."""

from copy import copy, deepcopy
from typing import Any, Self

from sklearn.base import BaseEstimator

from torchadmm.transport.rendezvous import LeftBehind, is_group


class SharesGroup(BaseEstimator):
    """A clone or a copy shares the group. A pickle leaves it behind."""

    distributed: Any

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = copy(self)
        if is_group(self.distributed):
            memo[id(self.distributed)] = self.distributed
        twin.__dict__.update(deepcopy(vars(self), memo))
        return twin

    def __sklearn_clone__(self) -> Self:
        if not is_group(self.distributed):
            return super().__sklearn_clone__()
        return copy(self).set_params(distributed=False).__sklearn_clone__().set_params(distributed=self.distributed)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | ({"distributed": LeftBehind()} if is_group(self.distributed) else {})
