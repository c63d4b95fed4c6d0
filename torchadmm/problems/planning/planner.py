"""The ranks' agreement on a plan. Each rank's rounded rates ride in a sum that a fit makes anyway."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from torch import Tensor

from torchadmm.devices import algebra_device
from torchadmm.problems.planning import timing
from torchadmm.problems.planning.plan import REFERENCE, SLOW_LINK, Plan, rounded
from torchadmm.transport.communicator import Communicator

_LARGE = 2e6  # a rank's entries × outputs; a smaller fit could not win back the time of measuring
_DOUBTFUL = 0.1  # seconds; no load makes a local link seem slower than this
_OF_THE_DEVICE = ("data_bandwidth", "gram_flops", "algebra_bandwidth", "factor_flops")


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
        """This rank's term of the sum, after at least one collective. Rates that it has not measured are zero."""
        rates = [0.0] * len(_OF_THE_DEVICE)
        if entries * outputs >= _LARGE and (self.timed or not self.given):
            data, algebra = comm.device, algebra_device(comm.device, outputs * (features + 1))
            rates = [timing.bandwidth(data), timing.gram_flops(data)]
            rates += [timing.bandwidth(algebra), timing.factor_flops(algebra)]
            rates = list(map(rounded, _OF_THE_DEVICE, rates))
        known = _known(comm)
        return timing.own_row([*rates, known.wait, known.timed is None], comm)

    def settle(self, comm: Communicator, reports: Tensor) -> Plans:
        """Collective. From the sum of the reports. The first large fit on a link that seems fast times that link."""
        if self.given and not self.timed:
            return Plans(self.given, self.given)
        *columns, waits, untimed = reports.T.tolist()
        rates = {name: min(filter(None, own)) for name, own in zip(_OF_THE_DEVICE, columns, strict=True) if any(own)}
        # The rank that arrives last waits for the link alone, so the shortest wait of any rank is its latency.
        today = Plan(**rates, latency=min(waits))
        if rates and comm.size > 1 and not today.latency:
            known = _known(comm)
            if any(untimed) or known.timed is None:
                known.timed = _timed(comm)
            today = replace(today, **known.timed)
        return Plans(self.given or today, today)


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
