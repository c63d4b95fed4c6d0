"""Federations on loopback. The hubs are threads of the test process, and the sites are the processes of `ranks`.

`ranks(3).run(function, hubs(3).folder)` runs a function that fits with `distributed=site(folder, rank)`.
"""

from collections import namedtuple
from contextlib import contextmanager
from unittest.mock import patch

from tests.hubs import at_once, start_hub, write_roster
from torchadmm.transport.federation.site import Federation

NAMES = ("basel", "cleveland", "hungary", "long-beach", "zurich")

Seen = namedtuple("Seen", "kind width payloads answer")  # one round; the payloads are by rank


def site(folder, rank, **options):
    """What the site of that rank passes as `distributed`."""
    return Federation(folder / "roster.toml", key=folder / f"{NAMES[rank]}.key", **options)


def in_threads(size, function, *arguments):
    """As a pool's `outcomes`, with a thread of this process for each site."""
    return at_once(lambda rank: function(rank, size, *arguments), range(size))


class Loopback:
    """The keys and the roster of `size` sites in `folder`, and their hub. `events` has the lines of its log."""

    def __init__(self, size, folder):
        self.size, self.folder, self.events = size, folder, []
        self.roster = write_roster(folder, NAMES[:size])
        self.start()

    def start(self):
        self.hub = start_hub(self.roster, self.events.append)

    def close(self):
        self.hub.close()

    @property
    def runs(self):
        """How many have begun."""
        return sum(event.endswith(" began") for event in self.events)

    @contextmanager
    def recording(self, tamper=lambda seen: seen.answer):
        """Yields the list of all that the hub sees, greetings included. It answers with what `tamper` returns."""
        runs, rounds, arrived = self.hub._runs, [], {}
        join, take, answer = runs.join, runs.take, runs._answer
        widths = []

        def joined(seat, hello):
            arrived[seat.rank] = hello
            widths.append(0)
            join(seat, hello)

        def taken(seat, header, chunk):
            arrived[seat.rank] = arrived.get(seat.rank, b"") + chunk
            widths.append(header.width)
            take(seat, header, chunk)

        def answered(kind, payload):
            rounds.append(Seen(kind, widths[-1], [arrived.pop(rank) for rank in range(self.size)], payload))
            answer(kind, tamper(rounds[-1]))

        with patch.multiple(runs, join=joined, take=taken, _answer=answered):
            yield rounds
