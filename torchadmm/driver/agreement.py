"""What every problem does before and after its run."""

import warnings
from typing import Any

from torchadmm.errors import ConvergenceWarning, InputError
from torchadmm.result import Result


def require_same(answers: list[dict[str, Any]]) -> None:
    """Refuse ranks that were called differently, and name the first difference."""
    for rank, answer in enumerate(answers):
        for name, value in answers[0].items():
            if answer.get(name) != value:
                ours, theirs = (str(text)[:200] for text in (value, answer.get(name)))
                raise InputError(f"the ranks disagree on {name}: rank 0 has {ours}, and rank {rank} has {theirs}.")


def warn_unless_converged(result: Result, category: type[Warning] = ConvergenceWarning, stacklevel: int = 3) -> None:
    if not result.converged:
        warnings.warn(result.message, category, stacklevel=stacklevel)
