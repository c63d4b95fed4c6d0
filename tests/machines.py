"""Machines of a chosen speed, so that no test depends on that of the real one."""

import math
from contextlib import ExitStack, contextmanager
from functools import cache
from types import SimpleNamespace
from unittest.mock import patch
from weakref import WeakKeyDictionary

import torch

from torchadmm.problems.planning import planner, timing
from torchadmm.problems.planning.plan import REFERENCE
from torchadmm.transport import communicator
from torchadmm.transport.process_group import GroupTransport

_KNOWN = planner._known
_PROBES = ("bandwidth", "gram_flops", "factor_flops")


def assume_the_reference():
    """From now on this process measures nothing, outside `machine`."""
    planner._LARGE, planner._known = math.inf, lambda comm: planner._Known(0.0)


@contextmanager
def machine(*, host=1.0, gpu=1.0, latency=0.0, link=1.0, share=1.0, stalls=(), large=0):
    """A new process, whose clock moves only by the work that it times and by its collectives. It yields that clock.

    `host`, `gpu` and `link` are speeds beside the reference's. The first probes lose `stalls` seconds each, and the
    process has this `share` of a core. Fits of `large` entries measure.
    """
    clock, stalls = SimpleNamespace(now=0.0, probes=0, sums=0), iter(stalls)

    def probe(rate, work):
        def run(*operands):
            speed = gpu if operands[-1].is_cuda else host
            clock.now += work(len(operands[-1])) / (REFERENCE[rate] * speed) + next(stalls, 0.0)
            clock.probes += 1

        return run

    def delayed(collective, size):
        def run(transport, payload):
            clock.now += latency + size(payload) / (REFERENCE["link_bandwidth"] * link)
            clock.sums += 1
            return collective(transport, payload)

        return run

    time = SimpleNamespace(perf_counter=lambda: clock.now)
    fakes = {
        "time": time,
        "core_share": lambda: share,
        "matmul": probe("data_bandwidth", lambda size: 4 * size**2),
        "gram": probe("gram_flops", lambda size: size**3),
        "_factorise": probe("factor_flops", lambda size: size**3 / 3),
        "_ones": lambda size, device, dtype=torch.float32: torch.empty((size, 0), device=device, dtype=dtype),
        **{name: cache(getattr(timing, name).__wrapped__) for name in _PROBES},
    }
    collectives = {
        "sum": delayed(GroupTransport.sum, lambda vectors: sum(vector.nbytes for vector in vectors)),
        "gather": delayed(GroupTransport.gather, len),
    }
    with ExitStack() as stack:
        stack.enter_context(patch.multiple(timing, **fakes))
        stack.enter_context(patch.multiple(planner, _LARGE=large, _known=_KNOWN, _links=WeakKeyDictionary()))
        stack.enter_context(patch.multiple(GroupTransport, **collectives))
        stack.enter_context(patch.object(communicator, "time", time))
        yield clock
