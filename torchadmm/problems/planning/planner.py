"""The ranks' agreement on a plan. Votes for their rounded rates ride in a sum that a fit makes anyway."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchadmm.devices import HOST, algebra_device
from torchadmm.problems.planning import timing
from torchadmm.problems.planning.plan import REFERENCE, SLOW_LINK, STEP, Plan, rounded
from torchadmm.transport.communicator import Communicator

_LARGE = 2e6  # a rank's entries × outputs; a smaller fit could not win back the time of measuring
_DOUBTFUL = 0.1  # seconds; no load makes a local link seem slower than this
_OF_THE_DEVICE = ("data_bandwidth", "gram_flops", "algebra_bandwidth", "factor_flops")
_NEAR = STEP**-4  # seconds: the vote of a rank that sees no latency, one step below all others
# The best that a hub is taken for. Its sites are far apart; and a number takes four times its bytes, under a mask for
# each site. Timing it would cost more rounds than a small fit has.
_HUB = Plan(latency=STEP**-3, link_bandwidth=REFERENCE["link_bandwidth"] / STEP**2)


@dataclass
class _Known:
    """What this process has learnt of a group's link."""

    wait: float  # this rank's, rounded, in the first fit
    timed: dict[str, float] | None = None  # the same on all ranks


_links: WeakKeyDictionary[Any, _Known] = WeakKeyDictionary()


class Plans(NamedTuple):
    plan: Plan  # the choices follow it
    today: Plan  # as this machine measures, for time limits


@dataclass(frozen=True)
class Planner:
    given: Plan | None = None  # by the user, or by a checkpoint
    timed: bool = False  # some rank has a time limit

    def report(self, comm: Communicator, entries: int, features: int, outputs: int = 1) -> Tensor:
        """This rank's term of the sum, after at least one collective. It votes only on what it has measured."""
        votes = [0.0] * len(_OF_THE_DEVICE)
        if entries * outputs >= _LARGE and (self.timed or not self.given):
            data, algebra = comm.device, algebra_device(comm.device, outputs * (features + 1))
            rates = [timing.bandwidth(data), timing.gram_flops(data)]
            rates += [timing.bandwidth(algebra), timing.factor_flops(algebra)]
            named = zip(_OF_THE_DEVICE, rates, strict=True)
            votes = [_vote(rounded(name, rate) / REFERENCE[name], comm) for name, rate in named]
        known = _known(comm)
        votes += [_vote(known.wait or _NEAR, comm), known.timed is None]
        return torch.tensor(votes, dtype=torch.float64, device=HOST)

    def settle(self, comm: Communicator, reports: Tensor) -> Plans:
        """Collective. From the sum of the reports. The first large fit on a link that seems fast times that link."""
        if self.given and not self.timed:
            return Plans(self.given, self.given)
        *tallies, waits, untimed = reports.tolist()
        named = zip(_OF_THE_DEVICE, tallies, strict=True)
        rates = {name: REFERENCE[name] * _least(tally, comm) for name, tally in named if tally}
        # The rank that arrives last waits for the link alone, so the shortest wait of any rank is its latency.
        today = Plan(**rates, latency=rounded("latency", _least(waits, comm)))
        if comm.rules is not None:
            today = replace(today, latency=max(today.latency, _HUB.latency), link_bandwidth=_HUB.link_bandwidth)
        elif rates and comm.size > 1 and not today.latency:
            known = _known(comm)
            if untimed or known.timed is None:
                known.timed = _timed(comm)
            today = replace(today, **known.timed)
        return Plans(self.given or today, today)


def _vote(value: float, comm: Communicator) -> float:
    """For a power of STEP. One vote outweighs all those for larger values, so their sum tells the least."""
    return 2.0 ** (-round(math.log(value, STEP)) * comm.size.bit_length())


def _least(tally: float, comm: Communicator) -> float:
    return STEP ** -((math.frexp(tally)[1] - 1) // comm.size.bit_length())


def _known(comm: Communicator) -> _Known:
    if comm.size == 1:
        return _Known(0.0)
    if comm.link not in _links:
        wait = comm.shortest_wait
        explained = SLOW_LINK < wait < _DOUBTFUL and wait * timing.core_share() <= SLOW_LINK
        _links[comm.link] = _Known(0.0 if explained else rounded("latency", wait))
    return _links[comm.link]


def _timed(comm: Communicator) -> dict[str, float]:
    """Collective. A link is not called slow for what a busy machine explains."""
    latency, bandwidth, share = timing.link(comm)
    bandwidth = max(bandwidth, min(bandwidth / share, REFERENCE["link_bandwidth"]))
    latency = latency if latency * share > SLOW_LINK else 0.0
    return {"latency": rounded("latency", latency), "link_bandwidth": rounded("link_bandwidth", bandwidth)}
