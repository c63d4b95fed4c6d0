import pytest

from tests.machines import assume_the_reference
from tests.ranks import Pool

assume_the_reference()


@pytest.fixture(scope="session")
def ranks(tmp_path_factory):
    """`ranks(3).run(function, *arguments)` calls `function(rank, size, *arguments)` on three real processes."""
    pools = {}

    def pool(size):
        if size not in pools or not pools[size].alive:
            pools[size] = Pool(size, tmp_path_factory.mktemp("ranks") / "store")
        return pools[size]

    yield pool
    for each in pools.values():
        each.close()


@pytest.fixture(scope="session")
def hubs(tmp_path_factory):
    """`hubs(3)` is the shared hub of three sites. See `tests/federation.py`."""
    from tests.federation import Loopback

    running = {}

    def hub(size):
        if size not in running:
            running[size] = Loopback(size, tmp_path_factory.mktemp("federation"))
        return running[size]

    yield hub
    for each in running.values():
        each.close()
