"""A record of all that reaches a site."""

import json
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from torchadmm.driver import replica
from torchadmm.transport.federation.transport import HubTransport


class View(NamedTuple):
    outcome: Any  # what the job returned or raised
    messages: list  # for each gather, the value of every site
    sums: list

    @property
    def text(self):
        return json.dumps(self.messages)


@contextmanager
def _recording(messages, sums):
    add, gather = HubTransport.sum, HubTransport.gather

    def added(link, vectors):
        found = add(link, vectors)
        sums.extend(each.double().numpy().copy() for each in found)
        return found

    def gathered(link, message):
        found = gather(link, message)
        messages.append([json.loads(each) for each in found])
        return found

    # A digest of the shared model changes with its last bit, so it could not be compared up to rounding.
    blank = patch.object(replica, "digest", lambda vector, comm: vector.new_zeros(6))
    with patch.multiple(HubTransport, sum=added, gather=gathered), blank:
        yield


def witnessed(rank, size, job, *arguments):
    """The `View` of a site that runs `job(rank, *arguments)`."""
    messages, sums = [], []
    with _recording(messages, sums):
        try:
            outcome = job(rank, *arguments)
        except Exception as error:
            outcome = error
    return View(outcome, messages, sums)


def assert_same_view(first, second, sums=None):
    """Up to rounding, in all sums or in so many of the first."""
    for view in (first, second):
        assert not isinstance(view.outcome, Exception), view.outcome
    assert first.messages == second.messages
    assert len(first.sums[:sums]) == len(second.sums[:sums]) > 0
    for ours, theirs in zip(first.sums[:sums], second.sums[:sums], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
