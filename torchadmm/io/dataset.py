"""Read data files into one shard for each rank."""

from collections.abc import Sequence
from dataclasses import replace

from torchadmm.errors import InputError
from torchadmm.io.formats.libsvm import read_libsvm
from torchadmm.io.formats.tables import read_tables
from torchadmm.io.options import ReadOptions
from torchadmm.io.schema import Dataset, Schema
from torchadmm.io.sources import find_parts
from torchadmm.transport.communicator import Communicator

MAX_NOTES = 20  # about a screenful


def read_dataset(
    paths: Sequence[str],
    comm: Communicator,
    options: ReadOptions,
    *,
    schema: Schema | None = None,
    labelled: bool = True,
) -> Dataset:
    """This rank's rows of the files, folders and globs in `paths`. The call is collective.

    Without `schema` the ranks agree on a new one. With a model's schema the data is read to fit that model, and
    `labelled=False` then leaves a table's target and weights unread, so that a row needs neither to be predicted.
    """
    try:
        parts, formats, empty = find_parts(paths, comm, options)
        if not formats:
            raise InputError(f"{empty[0] if empty else paths[0]} is empty.")
        if "libsvm" in formats and len(formats) > 1:
            raise InputError(f"the files mix the formats {' and '.join(sorted(formats))}; LIBSVM mixes with no other.")
        if not formats & {"libsvm", "csv", "tsv"}:
            options.refuse("binary files", "encoding", "separator", "decimal")
        if "libsvm" in formats:
            dataset = read_libsvm(parts, comm, options, schema)
        else:
            dataset = read_tables(parts, comm, options, schema, labelled or schema is None)
    except OSError as error:
        raise InputError(str(error)) from error
    notes = list(dict.fromkeys([*(f"{path} is empty." for path in empty), *dataset.notes]))
    if len(notes) > MAX_NOTES:  # notes on single files come first, and those on the whole data last
        notes[MAX_NOTES // 2 : -MAX_NOTES // 2] = [f"{len(notes) - MAX_NOTES:,} more notes are not shown."]
    return replace(dataset, notes=tuple(notes))
