"""What the readers tell each other. Ranks share all their findings, and sites only those that shape the model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from torchadmm.errors import told_as

if TYPE_CHECKING:
    from torchadmm.transport.communicator import Communicator

UNREADABLE = "a file cannot be read as a table"

Own = TypeVar("Own")
Facts = dict[str, Any]


def exchange(
    comm: Communicator, work: Callable[[], tuple[Own, Facts]], cause: str, public: Sequence[str] = ()
) -> tuple[Own, list[Facts]]:
    """As `comm.together`, but only the `public` facts leave a site. If `work` fails there, `cause` does."""

    @told_as(cause)
    def discreet() -> tuple[tuple[Own, Facts], Facts]:
        own, facts = work()
        return (own, facts), facts if comm.rules is None else {name: facts[name] for name in public}

    (own, facts), told = comm.together(discreet)
    told[comm.rank] = facts | told[comm.rank]
    return own, told


def listed_by_all(told: Sequence[Facts], fact: str) -> list[Any]:
    """The items of a list, from every rank that has told it."""
    return [item for each in told for item in each.get(fact, ())]


def nameable(comm: Communicator, counts: Mapping[str, int]) -> list[str]:
    """Of values that so many rows hold, those that may be told: all, or at a site those that reach its floor."""
    return list(counts) if comm.rules is None else comm.rules.nameable(counts)
