"""The ranks' agreement that they were called alike, which opens every collective run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, Generic, TypeVar

from torchadmm.driver.settings import Settings
from torchadmm.errors import InputError, told_as
from torchadmm.transport.communicator import Communicator

Checked = TypeVar("Checked")

_SHOWN = 100  # characters of a value


@dataclass(frozen=True)
class Call(Generic[Checked]):
    """One rank's checked input. The dictionaries hold JSON values, under the names that the user knows."""

    checked: Checked
    settings: Settings
    options: dict[str, Any]  # the same on every rank, and in every run that shares a checkpoint
    adjustable: dict[str, Any] = field(default_factory=dict)  # the same on every rank; a resumed run may change them
    own: Any = None  # what this rank tells the others


def agree(comm: Communicator, check: Callable[[], Call[Checked]]) -> tuple[Call[Checked], list[Any]]:
    """This rank's call, and what each rank told of its own, in one round. Bad input raises on every rank."""
    call, answers = comm.together(lambda: stated(check))
    return call, compared(answers, comm)


def stated(check: Callable[[], Call[Checked]]) -> tuple[Call[Checked], dict[str, Any]]:
    """This rank's call, and what the others get of it."""
    with told_as("an option is not valid"):
        call = check()
    limits = {
        "max_iter": int(call.settings.max_iter),
        "checkpoint or checkpoint_every": call.settings.checkpoint and int(call.settings.checkpoint_every),
    }
    return call, {"same": call.options | call.adjustable | limits, "own": call.own}


def compared(answers: list[dict[str, Any]], comm: Communicator) -> list[Any]:
    """What each rank told of its own, if all stated the same call."""
    require_same([answer["same"] for answer in answers], comm)
    return [answer["own"] for answer in answers]


def require_same(answers: list[dict[str, Any]], comm: Communicator) -> None:
    """Refuse ranks that were called differently, and name the first difference."""
    for rank, answer in enumerate(answers):
        for name, value in answers[0].items():
            if (other := answer.get(name)) != value:
                if isinstance(value, list) and isinstance(other, list) and value and isinstance(value[0], str):
                    value, other = next(pair for pair in zip_longest(value, other) if pair[0] != pair[1])
                ours, theirs = (str(text)[:_SHOWN] for text in (value, other))
                both = f"{comm.names[0]} has {ours}, and {comm.names[rank]} has {theirs}"
                raise InputError(f"the {comm.member}s disagree on {name}: {both}.")
