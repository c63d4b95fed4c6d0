"""Exceptions and warnings. A misuse raises; an outcome, such as running out of iterations, is a `Status`."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

RANGES: dict[str, dict[str, Any]] = {  # of the options that the command line checks before it imports their owners
    "alpha": {"at_least": 0},
    "l1_ratio": {"at_least": 0, "at_most": 1},
    "delta": {"above": 0},
    "quantile": {"above": 0, "below": 1},
    "timeout": {"above": 0, "at_most": 2_000_000},  # in milliseconds, it fits the 32 bits of a socket's wait
}


class InputError(ValueError):
    """The data, a file or an option cannot be used. In a distributed call, every rank raises it."""


class PeerError(RuntimeError):
    """Another rank died, failed, or did not answer in time."""


class ConvergenceWarning(UserWarning):
    """A run ended before it reached its tolerance."""


def refusal(message: str, cause: str) -> InputError:
    """An error of which the other sites of a federation learn the `cause`, which must hold nothing from the rows."""
    error = InputError(message)
    vars(error)["public_cause"] = cause
    return error


@contextmanager
def told_as(cause: str) -> Iterator[None]:
    """Give that public cause to any exception from the block that has none yet."""
    try:
        yield
    except Exception as error:
        vars(error).setdefault("public_cause", cause)
        raise


def public_cause(error: Exception) -> str | None:
    return vars(error).get("public_cause")


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence naming the known name nearest to a misspelt one, or "" if none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def listed(names: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def require_choice(option: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option} must be one of {', '.join(choices)}; got {value!r}.{suggestion(value, choices)}")


def require_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a positive integer; got {value!r}.")


def require_range(name: str, value: object) -> None:
    require_number(name, value, **RANGES[name])


def require_number(
    name: str,
    value: object,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
    at_most: float = math.inf,
    optional: bool = False,
) -> None:
    """Refuse anything but a finite number within the given limits. An `optional` value may also be None."""
    if optional and value is None:
        return
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (above < number < below and at_least <= number <= at_most):
        limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
        rule = " and ".join(f"{word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit))
        raise InputError(f"{name} must be a finite number{' ' if rule else ''}{rule}; got {value!r}.")
