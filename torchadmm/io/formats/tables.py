"""From files with named columns to features. Ranks agree on the columns, then their kinds, then levels and means."""

import math
import re
import shlex
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from torchadmm.errors import InputError, listed
from torchadmm.io.formats.arrays import ArraySource
from torchadmm.io.formats.delimited import DelimitedSource
from torchadmm.io.formats.parquet import ParquetSource
from torchadmm.io.options import ReadOptions
from torchadmm.io.schema import MISSING_LEVEL, Column, Dataset, Schema
from torchadmm.io.sources import Part
from torchadmm.io.table.cells import remarks, require_categories, require_few_levels
from torchadmm.io.table.columns import Header, Plan, Source, plan_columns
from torchadmm.io.table.rows import TableRows
from torchadmm.transport.communicator import Communicator

_ID_NAME = re.compile(r"(?i:(.*[ _.])?id|index)|.*[a-z]I[dD]")


def read_tables(
    parts: Sequence[Part], comm: Communicator, options: ReadOptions, schema: Schema | None, labelled: bool
) -> Dataset:
    policy = options.missing or (schema.missing if schema else "error")
    missing_values = schema.missing_values if schema and options.missing_values is None else options.missing_values
    sources, headers = _open(parts, comm, options, schema)
    plan = plan_columns(headers, options, schema, labelled)

    def read() -> tuple[TableRows, Any]:
        rows = TableRows(sources, plan, missing_values)
        return rows, {"counts": rows.counts(), "notes": sorted(set().union(*(source.notes for source in sources)))}

    rows, told = comm.together(read)
    notes = [*(note for each in told for note in each["notes"]), *plan.notes]
    counts = dict(zip(plan.names, np.sum([each["counts"] for each in told], axis=0).tolist(), strict=True))
    text = _text_columns(plan, counts, schema)
    features = plan.features
    if schema is None and policy != "error":
        features = [name for name in features if any(counts[name]) or name in text]
        if empty := sorted(set(plan.features) - set(features)):
            notes.append(f"these columns have no values and were left out: {listed(empty)}.")
    fillable = _fillable(features, schema) if policy == "mean" else set()

    def survey() -> Any:
        gaps = rows.screen([*features, *plan.roles.values()], text, fillable, drop=policy != "error")
        return {
            "rows": [int(rows.kept.sum()), rows.kept.size],
            "gaps": gaps,
            "levels": {name: rows.levels(name) for name in sorted(text)},
            "sums": {name: rows.weighted_sum(name) for name in features if name not in text and schema is None},
        }

    told = comm.agree(survey)
    kept, total = np.sum([each["rows"] for each in told], axis=0).tolist()
    levels = {name: sorted(set().union(*(each["levels"][name] for each in told))) for name in sorted(text)}
    notes += _missing_notes({name for each in told for name in each["gaps"]}, fillable, kept, total)
    if schema is None and kept:
        columns = [Column(name, tuple(levels[name])) if name in text else _number(name, told) for name in features]
        notes += _review(columns, plan, levels, kept)
        schema = Schema(
            n_features=plan.sparse_width or sum(len(column.feature_names) for column in columns),
            columns=tuple(columns),
            text_target=plan.roles["target"] in text,
            missing=policy,
            missing_values=missing_values,
            **plan.roles,  # type: ignore[arg-type]
        )
    elif schema is None or not total:
        raise InputError(f"{headers[0].path}: " + ("every row has a missing value." if total else "there are no rows."))
    else:
        columns = list(schema.columns) if features and schema.columns else [Column(name) for name in features]
        notes += _unseen(columns, levels)

    X, _ = comm.together(lambda: (rows.matrix(columns), None))
    y, weight, offset = (rows.vector(plan.roles.get(role), text) for role in ("target", "weight", "offset"))
    pa.default_memory_pool().release_unused()
    return Dataset(X=X, y=y, weight=weight, offset=offset, schema=schema, kept=rows.kept, notes=notes)


def _open(
    parts: Sequence[Part], comm: Communicator, options: ReadOptions, schema: Schema | None
) -> tuple[list[Source], list[Header]]:
    """This rank's sources, and the different headers of all ranks' sources."""
    expected = [options.target, options.weight, options.offset, *options.ignore, *options.categorical]
    if schema is not None:
        expected += [schema.target, *(column.name for column in schema.columns)]

    def source(part: Part) -> Source:
        if part.format in ("npy", "npz"):
            return ArraySource(part)
        if part.format == "parquet":
            return ParquetSource(part)
        return DelimitedSource(part, options, [name for name in expected if name])

    def work() -> tuple[list[Source], Any]:
        sources = [each for each in map(source, parts) if each.names or each.sparse_width]
        headers = [vars(header) for header in _distinct(each.header for each in sources)]
        return sources, {"headers": headers, "ends_quoted": sources[0].ends_quoted if sources else None}

    sources, told = comm.together(work)
    if sources:  # only a rank's first part can be a share of a file, whose earlier shares are on the ranks before
        for earlier in told[comm.rank - sources[0].part.index : comm.rank]:
            sources[0].starts_quoted = earlier["ends_quoted"][sources[0].starts_quoted]
    if not (headers := _distinct(Header(**header) for each in told for header in each["headers"])):
        raise InputError("the data files are empty.")
    return sources, headers


def _distinct(headers: Iterable[Header]) -> list[Header]:
    first: dict[Any, Header] = {}
    for header in headers:
        first.setdefault((*map(tuple, (header.names, header.spare, header.categories)), header.sparse_width), header)
    return list(first.values())


def _text_columns(plan: Plan, counts: dict[str, list[int]], schema: Schema | None) -> set[str]:
    """A column is text if most of its cells are words. In any other column, a word is an error."""
    wordy = plan.categorical | {name for name, (numbers, words) in counts.items() if words > numbers}
    target = {plan.roles["target"]} if "target" in plan.roles else set()
    if schema is None:
        return wordy & {*plan.features, *target}
    text = {column.name for column in schema.columns if column.levels is not None} & set(plan.features)
    if changed := sorted(plan.categorical & set(plan.features) - text):
        raise InputError(f"--categorical: the model treats column {changed[0]!r} as numbers.")
    return text | (target if schema.text_target else target & wordy)


def _fillable(features: Sequence[str], schema: Schema | None) -> set[str]:
    if schema is None:
        return set(features)
    return {column.name for column in schema.columns if column.levels is not None or column.mean is not None}


def _number(name: str, told: Sequence[Any]) -> Column:
    total, weight = map(sum, zip(*(each["sums"][name] for each in told), strict=True))
    return Column(name, mean=total / weight if weight and math.isfinite(total) else 0.0)


def _missing_notes(gaps: set[str], fillable: set[str], kept: int, total: int) -> list[str]:
    notes = []
    if kept < total:
        columns = listed(sorted(gaps - fillable))
        notes.append(f"{total - kept:,} of {total:,} rows were dropped for missing values in {columns}.")
    if filled := sorted(gaps & fillable):
        notes.append(f"missing values in {listed(filled)} got the column's mean, or in text a level of their own.")
    return notes


def _review(columns: Sequence[Column], plan: Plan, levels: dict[str, list[str]], rows: int) -> list[str]:
    """Refuse the text columns that are not categories, and say how the columns were taken."""
    notes = []
    for name, found in levels.items():
        require_few_levels(name, len(found))
        if name not in plan.categorical:
            require_categories(name, [level for level in found if level != MISSING_LEVEL], rows)
        notes += remarks(name, found)
    if sizes := [f"{column.name} ({len(column.levels):,})" for column in columns if column.levels is not None]:
        more = f" and {len(sizes) - 20:,} more" if len(sizes) > 20 else ""
        notes.append(f"text columns were one-hot encoded, with this many levels: {', '.join(sizes[:20])}{more}.")
    for name in (column.name for column in columns if column.levels is None and _ID_NAME.fullmatch(column.name)):
        notes.append(f"column {name!r} is a feature; if it is an identifier, pass --ignore {shlex.quote(name)}.")
    return notes


def _unseen(columns: Sequence[Column], levels: dict[str, list[str]]) -> list[str]:
    return [
        f"column {column.name!r} has values that the model never saw, which add nothing to a prediction: {listed(new)}."
        for column in columns
        if column.levels is not None and (new := sorted(set(levels[column.name]) - set(column.levels)))
    ]
