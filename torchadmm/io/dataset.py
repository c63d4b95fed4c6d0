"""Read data files into one shard for each rank."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from torchadmm import locations
from torchadmm.errors import InputError, listed
from torchadmm.io.formats.libsvm import read_libsvm, stream_libsvm
from torchadmm.io.formats.tables import read_tables, stream_tables
from torchadmm.io.notes import listed_paths
from torchadmm.io.options import ReadOptions
from torchadmm.io.reading import Progress, Reading
from torchadmm.io.schema import Dataset, Schema
from torchadmm.io.sources import Found, Guard, find_parts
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
    with _found(paths, reading, guard) as found:
        dataset = read_libsvm(found.parts, reading) if "libsvm" in found.formats else read_tables(found, reading)
        return _noted(dataset, found)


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
    reading = Reading(comm, options, schema, labelled, progress=progress)
    with _found(paths, reading, guard) as found:
        pieces = stream_libsvm(found.parts, reading) if "libsvm" in found.formats else stream_tables(found, reading)
        yield from (_noted(piece, found) for piece in pieces)


@contextmanager
def _found(paths: Sequence[str], reading: Reading, guard: Guard | None) -> Iterator[Found]:
    """This rank's parts. While they are read, a failure of the file system is bad input."""
    try:
        found = find_parts(paths, reading.comm, reading.options, reading.schema, guard)
        if not (formats := set(found.formats)):
            raise InputError(f"{found.empty[0] if found.empty else locations.name(paths[0])} is empty.")
        if "libsvm" in formats and len(formats) > 1:
            raise InputError(f"the files mix the formats {' and '.join(sorted(formats))}; LIBSVM mixes with no other.")
        if "jsonl" in formats and not formats & {"csv", "tsv"}:
            reading.options.refuse("JSON Lines", "separator", "decimal")
        elif not formats & {"libsvm", "csv", "tsv"}:
            reading.options.refuse("binary files", "encoding", "separator", "decimal")
        yield found
    except OSError as error:
        raise InputError(str(error)) from error


def _noted(dataset: Dataset, found: Found) -> Dataset:
    notes = list(found.notes)
    if found.empty:
        notes.append(f"these files are empty: {listed_paths(found.empty)}.")
    if found.partition_keys and "libsvm" in found.formats:
        notes.append(f"the partition keys {listed(found.partition_keys)} are in folder names, and were not read.")
    return replace(dataset, notes=tuple(dict.fromkeys([*notes, *dataset.notes])))
