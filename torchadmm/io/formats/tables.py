"""From files with named columns to features. Ranks agree on the columns, then their kinds, then levels and means."""

import math
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from torchadmm.errors import InputError, listed, refusal, told_as
from torchadmm.io.exchange import Facts, exchange, listed_by_all
from torchadmm.io.formats.arrays import ArraySource
from torchadmm.io.formats.delimited import DelimitedSource
from torchadmm.io.formats.dialect import Expected
from torchadmm.io.formats.parquet import ParquetSource
from torchadmm.io.listing import partition_keys
from torchadmm.io.notes import abridged, listed_paths, skip_notes
from torchadmm.io.options import ROLES, ReadOptions
from torchadmm.io.reading import Reading
from torchadmm.io.schema import Column, Dataset, Schema
from torchadmm.io.sources import Part
from torchadmm.io.table.columns import Plan, find_roles, name_key, plan_columns, require_width
from torchadmm.io.table.headers import anonymous, checksum, distinct, require_names
from torchadmm.io.table.positions import renumbered
from torchadmm.io.table.review import code_notes, review
from torchadmm.io.table.rows import TableRows
from torchadmm.io.table.source import Header, Source
from torchadmm.io.table.spelling import meaning, respellings
from torchadmm.transport.communicator import Communicator
from torchadmm.transport.disclosure import Disclosure

_UNREADABLE = "a file cannot be read as a table"


def read_tables(parts: Sequence[Part], reading: Reading) -> Dataset:
    options, schema = reading.options, reading.schema
    options.refuse("tables", "index_base")
    expected = Expected.of(options, schema)
    unitless_text = {name_key(name) for name in schema.levels if name not in schema.units} if schema else set()

    def source(part: Part) -> Source:
        if part.format in ("npy", "npz"):
            return ArraySource(part)
        if part.format == "parquet":
            return ParquetSource(part, unitless_text)
        return DelimitedSource(part, options, expected, keep_empty=not reading.labelled)

    return read_sources(lambda: list(map(source, parts)), reading)


def read_sources(open_sources: Callable[[], Sequence[Source]], reading: Reading) -> Dataset:
    """Collective. `open_sources` gives this rank's."""
    comm, options, schema, labelled = reading.comm, reading.options, reading.schema, reading.labelled
    sources, headers, notes = _open(open_sources, comm, options, schema, labelled)
    placed, moves = (None, []) if schema is None else renumbered(schema, headers, options, labelled)
    dataset = _read(sources, headers, comm, options, placed, labelled)
    return replace(dataset, schema=schema or dataset.schema, notes=[*notes, *moves, *dataset.notes])


def _read(
    sources: Sequence[Source],
    headers: Sequence[Header],
    comm: Communicator,
    options: ReadOptions,
    schema: Schema | None,
    labelled: bool,
) -> Dataset:
    policy = options.missing or (schema.missing if schema else "error")
    missing_values = schema.missing_values if schema and options.missing_values is None else options.missing_values
    plan = plan_columns(headers, options, schema, labelled)

    rules = comm.rules

    def read() -> tuple[tuple[TableRows, list[list[int]]], Facts]:
        rows = TableRows(sources, plan, missing_values)
        counts = rows.counts()
        if rules is not None:  # a column with values gives one feature or more
            rules.require_rows(rows.counted(), plan.sparse_width or sum(map(any, counts[: len(plan.features)])))
        return (rows, counts), {
            "shapes": list(dict.fromkeys((*shape, anonymous(path, comm)) for *shape, path in rows.shapes())),
            "notes": [note for source in sources for note in sorted(source.notes)],
            "skipped": [(what, each.part.path, count) for each in sources for what, count in each.skipped.items()],
        }

    (rows, own_counts), told = exchange(comm, read, _UNREADABLE, public=["shapes"])
    notes = abridged(listed_by_all(told, "notes"), "single files")
    notes += [*skip_notes(listed_by_all(told, "skipped")), *plan.notes]
    counts = dict(zip(plan.names, comm.total(own_counts).astype(int).tolist(), strict=True))
    widths, sparse_vectors = _vector_widths(listed_by_all(told, "shapes"), schema)
    text = _text_columns(plan, counts, schema)
    features = plan.features
    if schema is None and policy != "error":
        features = [name for name in features if any(counts[name]) or name in text]
        if empty := sorted(set(plan.features) - set(features)):
            notes.append(f"these columns have no values and were left out: {listed(empty)}.")
    fillable = _fillable(features, schema).difference(plan.vectors) if policy == "mean" else set()
    numeric = [name for name in features if name not in text and name not in plan.vectors]
    labels = text | {plan.roles["strata"]} if "strata" in plan.roles else text  # a stratum's name is not sent

    def require_rows(rules: Disclosure, levels: Mapping[str, Sized]) -> None:
        sizes = {name: len(levels[name]) if name in levels else widths.get(name, 1) for name in features}
        widest = max(sizes, key=sizes.__getitem__, default="")
        hint = f" Column {widest!r} gives {sizes.get(widest, 1):,} of them, and --ignore leaves it out."
        rules.require_rows(rows.counted(), plan.sparse_width or sum(sizes.values()), hint * (sizes.get(widest, 1) > 1))

    def survey() -> tuple[dict[str, dict[str, int]], Facts]:
        gaps = rows.screen([*features, *plan.roles.values()], labels, fillable, policy)
        own = {name: rows.levels(name) for name in sorted(text)}
        if rules is not None:
            require_rows(rules, own)
            for name, own_count in zip(plan.features, own_counts, strict=False):
                if any(own_count) and name not in text:  # its sum is over the values that all sites have
                    rules.require_subset(counts[name][0], f"the sum of column {name!r}")
        return own, {
            "gaps": gaps,
            "levels": {name: list(held) if rules is None else rules.nameable(held) for name, held in own.items()},
            "typed": sorted(filter(rows.is_typed, text)),
            "signs": rows.signs_of_codes([*numeric, *({plan.roles.get("target", "")} - {"", *text})])
            if schema is None
            else {},
        }

    own_levels, told = exchange(comm, survey, _UNREADABLE, public=["levels", "typed"])
    levels, merges = _levels(rows, told, plan)

    def admit(rules: Disclosure) -> None:
        for name, own in own_levels.items():
            _match_withheld(rows, name, list(own), levels[name], name in listed_by_all(told, "typed"), rules)
        require_rows(rules, levels)

    if rules is not None and text:
        comm.agree(partial(admit, rules))
    sizes = int(rows.kept.sum()), rows.kept.size
    pooled, *sums = comm.total([sizes, *map(rows.weighted_sum, numeric if schema is None else ())]).tolist()
    kept, total = map(int, pooled)
    gaps = set(listed_by_all(told, "gaps"))
    notes += merges + _missing_notes(gaps, fillable, *((kept, total) if rules is None else sizes))
    if schema is None and kept:
        means = {name: _mean(*pair) for name, pair in zip(numeric, sums, strict=True)}
        columns = [_column(name, levels, widths, means) for name in features]
        by_rank = [each["signs"] for each in told if "signs" in each]
        signs = {name: own for name in plan.names if (own := [s for each in by_rank for s in each.get(name, ())])}
        notes += review(columns, levels, plan.categorical, kept) + code_notes(signs, plan.roles.get("target", ""))
        schema = Schema(
            n_features=plan.sparse_width or sum(column.n_features for column in columns),
            columns=tuple(columns),
            text_target=plan.roles.get("target") in text,
            missing=policy,
            missing_values=missing_values,
            units=plan.units,
            positions=len(headers[0].names) if headers[0].positional else None,
            **plan.roles,  # type: ignore[arg-type]
        )
    elif schema is None or not total:
        raise InputError(f"{headers[0].path}: " + ("every row has a missing value." if total else "there are no rows."))
    elif features and schema.columns:
        columns = list(schema.columns)
        notes += abridged(_unseen(columns, levels), "values that the model never saw")
    else:
        columns = [Column(name, width=widths.get(name)) for name in features]
        if absent := [name for name in plan.vectors if name not in widths]:
            raise InputError(f"{headers[0].path}: column {absent[0]!r} has no values.")
        require_width(headers[0].path, plan.sparse_width or sum(column.n_features for column in columns), schema)

    X, _ = exchange(comm, lambda: (rows.matrix(columns, sparse_vectors), {}), _UNREADABLE)
    y, *others = (rows.vector(plan.roles.get(role), labels) for role in ROLES)
    pa.default_memory_pool().release_unused()
    vectors: dict[str, Any] = dict(zip(ROLES[1:], others, strict=True))
    return Dataset(X=X, y=y, **vectors, schema=schema, pooled_rows=kept, kept=rows.kept, notes=notes)


def _open(
    open_sources: Callable[[], Sequence[Source]],
    comm: Communicator,
    options: ReadOptions,
    schema: Schema | None,
    labelled: bool,
) -> tuple[list[Source], list[Header], list[str]]:
    """This rank's sources, the different headers of all ranks' sources, and the notes."""

    def work() -> tuple[list[Source], Facts]:
        sources, empty = [], []
        for each in open_sources():
            if each.names or each.header.sparse_width:
                sources.append(each)
            else:
                empty.append(each.part.path)
        ends_quoted = sources[0].ends_quoted if sources else None
        return sources, {"checksum": checksum(sources), "empty": empty, "ends_quoted": ends_quoted}

    sources, told = exchange(comm, work, _UNREADABLE, public=["checksum"])
    if sources:  # only a rank's first part can be a share of a file, whose earlier shares are on the ranks before
        for earlier in told[comm.rank - sources[0].part.index : comm.rank]:
            sources[0].starts_quoted = earlier["ends_quoted"][sources[0].starts_quoted]

    def describe() -> list[Facts]:
        own = distinct(replace(each.header, keys=partition_keys(each.part.path)) for each in sources)
        if comm.rules is not None:
            if not own:
                raise refusal("the data files are empty.", "it has no rows")
            with told_as("its files lack a column that the options name"):
                find_roles(own, options, schema, labelled)
            require_names(sources, everywhere=len({each["checksum"] for each in told}) == 1)
        return [vars(replace(header, path=anonymous(header.path, comm))) for header in own]

    if not (headers := distinct(Header(**header) for each in comm.agree(describe) for header in each)):
        raise InputError("the data files are empty.")
    empty = list(dict.fromkeys(listed_by_all(told, "empty")))
    return sources, headers, [f"these files have no columns, and were skipped: {listed_paths(empty)}."] * bool(empty)


def _vector_widths(shapes: Sequence[Any], schema: Schema | None) -> tuple[dict[str, int], set[str]]:
    """The width of each vector column, and the columns in which any vector is sparse."""
    first = {column.name: (column.width, "the model") for column in (schema.columns if schema else ()) if column.width}
    for name, width, _, path in shapes:
        expected, owner = first.setdefault(name, (width, path))
        if width != expected:
            raise InputError(f"column {name!r} holds lists of length {width:,} in {path}, and {expected:,} in {owner}.")
    return {name: width for name, (width, _) in first.items()}, {name for name, _, sparse, _ in shapes if sparse}


def _levels(rows: TableRows, told: Sequence[Any], plan: Plan) -> tuple[dict[str, list[str]], list[str]]:
    """Each text column's levels over all ranks, and the notes. A value gets one spelling, the model's if any."""
    levels, typed, notes = {}, set(listed_by_all(told, "typed")), []
    for name in told[0]["levels"]:
        found = sorted(set().union(*(each["levels"][name] for each in told)))
        if spellings := respellings(found, plan.levels.get(name, ()), name in typed):
            rows.respell(name, spellings)
            found, (spelt, level) = sorted({spellings.get(level, level) for level in found}), min(spellings.items())
            notes.append(f"column {name!r} has values that were matched by meaning, as {spelt!r} is {level!r}.")
        levels[name] = found
    return levels, abridged(notes, "spellings")


def _match_withheld(
    rows: TableRows, name: str, own: list[str], named: list[str], typed: bool, rules: Disclosure
) -> None:
    """Spell this site's levels as they were named, and refuse one that no site has named."""
    spelt = {meaning(level, typed): level for level in named}
    rows.respell(name, spellings := {level: spelt.get(meaning(level, typed), level) for level in set(own) - set(named)})
    hint = " Merge such values into others, or leave out their rows or the column."
    rules.require_named([spellings.get(level, level) for level in own], named, f"column {name!r}", hint)


def _text_columns(plan: Plan, counts: dict[str, list[int]], schema: Schema | None) -> set[str]:
    """A column is text if most of its cells are words. In any other column, a word is an error."""
    wordy = plan.categorical | {name for name, (numbers, words) in counts.items() if words > numbers}
    target = {plan.roles["target"]} if "target" in plan.roles else set()
    if schema is None:
        return wordy & {*plan.features, *target}
    text = set(plan.levels) & set(plan.features)
    if changed := sorted(plan.categorical & set(plan.features) - text):
        raise InputError(f"--categorical: the model treats column {changed[0]!r} as numbers.")
    return text | (target if schema.text_target else target & wordy)


def _fillable(features: Sequence[str], schema: Schema | None) -> set[str]:
    if schema is None:
        return set(features)
    return {column.name for column in schema.columns if column.levels is not None or column.mean is not None}


def _column(name: str, levels: dict[str, list[str]], widths: dict[str, int], means: dict[str, float]) -> Column:
    if name in levels:
        return Column(name, tuple(levels[name]))
    if name in widths:
        return Column(name, width=widths[name])
    return Column(name, mean=means[name])


def _mean(total: float, weight: float) -> float:
    return total / weight if weight and math.isfinite(total) else 0.0


def _missing_notes(gaps: set[str], fillable: set[str], kept: int, total: int) -> list[str]:
    notes = []
    if kept < total:
        columns = listed(sorted(gaps - fillable))
        notes.append(f"{total - kept:,} of {total:,} rows were dropped for missing values in {columns}.")
    if filled := sorted(gaps & fillable):
        notes.append(f"missing values in {listed(filled)} got the column's mean, or in text a level of their own.")
    return notes


def _unseen(columns: Sequence[Column], levels: dict[str, list[str]]) -> list[str]:
    return [
        f"column {column.name!r} has values that the model never saw, which add nothing to a prediction: {listed(new)}."
        for column in columns
        if column.levels is not None and (new := sorted(set(levels[column.name]) - set(column.levels)))
    ]
