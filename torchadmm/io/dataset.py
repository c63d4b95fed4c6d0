"""Read data files into one shard for each rank."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torchadmm.errors import InputError
from torchadmm.io.libsvm import read_libsvm
from torchadmm.io.options import ReadOptions
from torchadmm.io.schema import Dataset, Schema
from torchadmm.io.sources import find_parts

if TYPE_CHECKING:
    from torchadmm.comm import Communicator

__all__ = ["Dataset", "ReadOptions", "Schema", "read_dataset"]


def read_dataset(
    paths: Sequence[str], comm: Communicator, options: ReadOptions, *, schema: Schema | None = None
) -> Dataset:
    """This rank's rows of the files, folders and globs in `paths`. The call is collective.

    Without `schema` the ranks agree on a new one. With a model's schema the data is read to fit that model.
    """
    try:
        parts, formats = find_parts(paths, comm, options)
        if formats != {"libsvm"}:
            raise InputError("the data is not in LIBSVM format.")
        return read_libsvm(parts, comm, options, schema)
    except OSError as error:
        raise InputError(str(error)) from error
