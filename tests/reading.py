"""What the tests of the readers share: reading alone or on a pool of ranks, and comparing the results."""

import numpy as np
from scipy import sparse

from torchadmm.io.dataset import ReadOptions, read_dataset
from torchadmm.io.formats import delimited
from torchadmm.transport.rendezvous import connect


def read(*paths, schema=None, labelled=True, distributed=False, **options):
    comm = connect(distributed=distributed)
    return read_dataset(list(map(str, paths)), comm, ReadOptions(**options), schema=schema, labelled=labelled)


def read_on_rank(rank, size, paths, options, block_bytes=delimited.BLOCK_BYTES):
    usual, delimited.BLOCK_BYTES = delimited.BLOCK_BYTES, block_bytes
    try:
        return read(*paths, distributed=True, **options)
    finally:
        delimited.BLOCK_BYTES = usual


def dense(X):
    return X.toarray() if sparse.issparse(X) else X


def assert_same(shards, whole):
    """The shards, in rank order, are the rows of `whole`, under one schema."""
    assert all(shard.schema == shards[0].schema and shard.notes == shards[0].notes for shard in shards)
    assert shards[0].schema.feature_names == whole.schema.feature_names
    np.testing.assert_allclose(np.vstack([dense(shard.X) for shard in shards]), dense(whole.X), rtol=1e-13)
    np.testing.assert_array_equal(np.concatenate([shard.y for shard in shards]), whole.y)
    np.testing.assert_array_equal(np.concatenate([shard.kept for shard in shards]), whole.kept)


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
