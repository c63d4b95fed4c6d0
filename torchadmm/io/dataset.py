"""Read data files into one shard for each rank."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from torchadmm.errors import InputError, listed
from torchadmm.io.formats.libsvm import read_libsvm
from torchadmm.io.formats.tables import read_tables
from torchadmm.io.notes import listed_paths
from torchadmm.io.options import ROLES, ReadOptions
from torchadmm.io.reading import Progress, Reading
from torchadmm.io.schema import Dataset, Schema
from torchadmm.io.sources import Guard, find_parts
from torchadmm.io.space import Space
from torchadmm.transport.communicator import Communicator


def read_dataset(
    paths: Sequence[str],
    comm: Communicator,
    options: ReadOptions,
    *,
    schema: Schema | None = None,
    labelled: bool = True,
    guard: Guard | None = None,
    space: Space | None = None,
    progress: Progress | None = None,
) -> Dataset:
    """This rank's rows of the files, folders and globs in `paths`. The call is collective.

    Without `schema` the ranks agree on a new one. With a model's schema the data is read to fit that model, and
    `labelled=False` then leaves a table's target and weights unread, so that a row needs neither to be predicted.
    A row with nothing in it then counts as a row.
    """
    reading = Reading(comm, options, schema, labelled or schema is None, space or Space(), progress)
    try:
        found = find_parts(paths, comm, options, schema, guard)
        if not (formats := set(found.formats)):
            raise InputError(f"{found.empty[0] if found.empty else paths[0]} is empty.")
        if "libsvm" in formats and len(formats) > 1:
            raise InputError(f"the files mix the formats {' and '.join(sorted(formats))}; LIBSVM mixes with no other.")
        if not formats & {"libsvm", "csv", "tsv"}:
            options.refuse("binary files", "encoding", "separator", "decimal")
        dataset = (read_libsvm if "libsvm" in formats else read_tables)(found.parts, reading)
    except OSError as error:
        raise InputError(str(error)) from error
    notes, schema = list(found.notes), dataset.schema
    if found.empty:
        notes.append(f"these files are empty: {listed_paths(found.empty)}.")
    used = {*(getattr(schema, role) for role in ROLES), *options.ignore, *(column.name for column in schema.columns)}
    if keys := sorted(set(found.partition_keys) - used):
        notes.append(f"the partition keys {listed(keys)} are in folder names, which are not read as columns.")
    return replace(dataset, notes=tuple(dict.fromkeys([*notes, *dataset.notes])))


def stream_dataset(
    paths: Sequence[str],
    comm: Communicator,
    options: ReadOptions,
    schema: Schema,
    *,
    labelled: bool,
    guard: Guard | None = None,
    progress: Progress | None = None,
) -> Iterator[Dataset]:
    """As `read_dataset` on a lone rank, some rows at a time. Each piece has the notes on all the rows so far."""
    yield read_dataset(paths, comm, options, schema=schema, labelled=labelled, guard=guard, progress=progress)
