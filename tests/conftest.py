import gc

import pytest

from tests.machines import assume_the_reference
from tests.ranks import Pool

assume_the_reference()

# These take long in few tests. They go first, so that no worker is left alone with one at the end.
LONG = ["test_network", "test_examples", "test_failures", "test_cli_ranks", "test_two_block_units", "test_targets"]


def pytest_configure(config):
    config.option.loadscopereorder = False  # or else xdist hands out the files with the fewest tests last


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: LONG.index(item.path.stem) if item.path.stem in LONG else len(LONG))
    gc.freeze()  # all that is imported by now stays, and a full collection would take half a second to find that out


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
