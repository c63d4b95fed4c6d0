"""The packages of the `federation` extra."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from torchadmm.errors import InputError


@contextmanager
def required() -> Iterator[None]:
    """Import grpc or cryptography inside this."""
    # gRPC reads these as it loads. It would print every failed handshake, which we report ourselves, and pause its
    # threads at every fork, though no child uses its parent's line.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"a federation needs grpcio and cryptography ({error}): pip install 'torchadmm[federation]'"
        ) from error
