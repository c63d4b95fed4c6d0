"""From a table's cells to features. Ranks agree on the columns' kinds, and then on their levels and means."""

import math
from collections.abc import Callable, Mapping, Sequence, Sized
from functools import partial
from typing import Any

import pyarrow as pa

from torchadmm.errors import InputError, listed
from torchadmm.io.exchange import UNREADABLE, Facts, exchange, listed_by_all, nameable
from torchadmm.io.reading import Reading
from torchadmm.io.schema import MAX_LEVELS, ROLES, Column, Dataset, Schema
from torchadmm.io.table import screening
from torchadmm.io.table.columns import Plan, require_width
from torchadmm.io.table.findings import Findings
from torchadmm.io.table.headers import anonymous
from torchadmm.io.table.kinds import settle
from torchadmm.io.table.matrix import assemble
from torchadmm.io.table.piece import Piece
from torchadmm.io.table.problems import Problem, refusal_of
from torchadmm.io.table.review import code_notes, remarks, text_problems, too_many_levels
from torchadmm.io.table.rows import Census, TableRows
from torchadmm.io.table.source import Header
from torchadmm.io.table.spelling import is_number, meaning, proven_order, respellings
from torchadmm.transport.disclosure import Disclosure


class Encoding:
    """The steps are collective. `first` is the header of the first file, which messages name."""

    def __init__(self, plan: Plan, first: Header, reading: Reading, findings: Findings) -> None:
        self._plan, self._first, self._reading, self._findings = plan, first, reading, findings
        self._comm, self._rules, self._schema = reading.comm, reading.comm.rules, reading.schema

    def dataset(self, read_pieces: Callable[[], Sequence[Piece]]) -> Dataset:
        plan, schema, findings = self._plan, self._schema, self._findings
        self._count(read_pieces)
        self._choose()
        levels, signs = self._survey()
        rows, kinds = self._rows, self._kinds
        sizes = int(rows.kept.sum()), rows.kept.size
        pooled, *sums = self._comm.total([sizes, *rows.weighted_sums(self._numeric if schema is None else ())]).tolist()
        kept, total = map(int, pooled)
        self._refuse_problems(levels, kept)
        own_kept, own_total = (kept, total) if self._rules is None else sizes
        findings.kept, findings.rows = findings.kept + own_kept, findings.rows + own_total
        last_notes: list[str] = []
        if schema is None and kept:
            means = {name: _mean(*pair) for name, pair in zip(self._numeric, sums, strict=True)}
            schema = self._new_schema(levels, means)
            last_notes = remarks(schema.columns, levels) + code_notes(signs, plan.roles.get("target", ""))
        elif schema is None or not total:
            fault = "every row has a missing value." if total else "there are no rows."
            raise InputError(f"{self._first.path}: {fault}")
        columns = self._columns(schema, levels)
        y, *others = (rows.vector(plan.roles.get(role), self._labels) for role in ROLES)
        pa.default_memory_pool().release_unused()
        sparse = not self._sparse_vectors.isdisjoint(self._features)
        build = partial(assemble, rows.pieces, rows.kept_by_piece, columns, plan, sparse, self._reading.space)
        X, _ = exchange(self._comm, lambda: (build(), {}), UNREADABLE)
        chosen = {"ignore": kinds.ignored, "categorical": kinds.coded, "dates": kinds.dates.keys() - plan.dates}
        choices: dict[str, Any] = {
            option: tuple(filter(own.__contains__, plan.names)) for option, own in chosen.items() if own
        }
        choices |= {"partition_keys": True} if plan.keys else {}
        vectors: dict[str, Any] = dict(zip(ROLES[1:], others, strict=True))
        return Dataset(
            X=X,
            y=y,
            **vectors,
            schema=schema,
            pooled_rows=kept,
            kept=rows.kept,
            notes=findings.notes() + last_notes,
            choices=choices if self._reading.options.auto else {},
        )

    def _count(self, read_pieces: Callable[[], Sequence[Piece]]) -> None:
        """Read the rows, and learn what sorts of cells all ranks have."""
        plan, comm = self._plan, self._comm

        def read() -> tuple[Any, Facts]:
            rows = TableRows(read_pieces(), plan)
            counts = rows.census(set(plan.dates if self._schema else plan.features))
            if self._rules is not None:  # a column with values gives one feature or more
                width = plan.sparse_width or int(counts[: len(plan.features), :2].any(axis=1).sum())
                self._rules.require_rows(rows.counted(), width)
            return (rows, counts), {
                "shapes": list(dict.fromkeys((*shape, anonymous(path, comm)) for *shape, path in rows.shapes())),
                "notes": [note for piece in rows.pieces for note in sorted(piece.source.notes)],
                "skipped": [(*item, each.source.part.path) for each in rows.pieces for item in each.skipped.items()],
            }

        (rows, own), told = exchange(comm, read, UNREADABLE, public=["shapes"])
        self._rows: TableRows = rows
        self._held = dict(zip(plan.names, own[:, :2].any(axis=1), strict=True))  # whether this rank has any value
        self._census = dict(zip(plan.names, map(Census._make, comm.total(own).astype(int).tolist()), strict=True))
        self._widths, self._sparse_vectors = _vector_widths(listed_by_all(told, "shapes"), self._schema)
        self._findings.of_files |= dict.fromkeys(listed_by_all(told, "notes"))
        for what, count, path in listed_by_all(told, "skipped"):
            self._findings.skipped[what, path] += count

    def _choose(self) -> None:
        """Which columns are features, and of what kind."""
        plan, schema = self._plan, self._schema
        kinds = self._kinds = settle(self._rows, plan, self._census, self._reading, self._findings.orders)
        notes, features = list(kinds.notes), [name for name in plan.features if name not in kinds.ignored]
        if schema is None and plan.policy != "error":
            empty = {name for name in features if not self._census[name].filled and name not in kinds.text}
            features = [name for name in features if name not in empty]
            notes += [f"these columns have no values and were left out: {listed(sorted(empty))}."] * bool(empty)
        if kinds.ignored and not features:
            raise InputError(f"{self._first.path} has no features but identifiers: {listed(kinds.ignored)}.")
        self._findings.of_columns |= dict.fromkeys(notes)
        self._features = features
        self._numeric = [name for name in features if name not in kinds.text and name not in plan.vectors]
        strata = {plan.roles["strata"]} if "strata" in plan.roles else set()
        self._labels = kinds.text | strata  # a stratum's name is not sent

    def _survey(self) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
        """Drop the rows that cannot be filled. Give all ranks' levels, and what suggests that numbers are codes."""
        plan, rows, kinds, rules = self._plan, self._rows, self._kinds, self._rules
        fillable = _fillable(self._features, self._schema).difference(plan.vectors) if plan.policy == "mean" else set()
        names = [*self._features, *plan.roles.values()]

        def survey() -> tuple[dict[str, dict[str, int]], Facts]:
            kinds.apply(rows, plan)
            rows.drop_gaps([name for name in names if name not in fillable], self._labels, plan.policy)
            numbers = [name for name in names if name not in self._labels and name not in plan.vectors]
            problems = list(screening.unusable_cells(rows, plan, numbers, kinds.dates))
            gaps = screening.first_gaps(rows, plan, names, self._labels)
            problems += [screening.gap_problem(gaps, plan)] if gaps and plan.policy == "error" else []
            over = [
                name
                for name in sorted(kinds.text)
                if rows.kept.size > MAX_LEVELS and len(rows.written(name)) > MAX_LEVELS
            ]
            problems += map(too_many_levels, over)
            own = {name: {} if name in over else rows.levels(name) for name in sorted(kinds.text)}
            if rules is not None:
                self._admit_sums(problems, own, rules)
            others = {*kinds.dates, *kinds.marks, *(name for role, name in plan.roles.items() if role != "target")}
            coded = [name for name in numbers if name not in others]
            return own, {
                "problems": problems,
                "gaps": names if any(piece.empty_rows for piece in rows.pieces) else list(gaps),
                "levels": {name: nameable(self._comm, held) for name, held in own.items()},
                "typed": sorted(filter(rows.is_typed, kinds.text)),
                "signs": rows.signs_of_codes(coded if self._schema is None else ()),
            }

        own_levels, told = exchange(self._comm, survey, UNREADABLE, public=["levels", "typed"])
        self._problems = [*kinds.problems, *_of_ranks(told)]
        gaps, typed = set(listed_by_all(told, "gaps")), set(listed_by_all(told, "typed"))
        self._findings.dropped_for |= gaps - fillable
        self._findings.filled |= gaps & fillable
        levels = {name: self._pooled_levels(name, told, name in typed) for name in own_levels}

        def admit(rules: Disclosure) -> None:
            for name, own in own_levels.items():
                _match_withheld(rows, name, list(own), levels[name], name in typed, rules)
            self._require_rows(rules, levels)

        if rules is not None and kinds.text:
            self._comm.agree(partial(admit, rules))
        by_rank = [each["signs"] for each in told if "signs" in each]
        return levels, {name: own for name in names if (own := [s for each in by_rank for s in each.get(name, ())])}

    def _admit_sums(self, problems: list[Problem], levels: Mapping[str, Sized], rules: Disclosure) -> None:
        """A site tells the others no problem but its cause, so it refuses its own at once."""
        if problems or self._kinds.problems:
            raise refusal_of(_mended([*self._kinds.problems, *problems]))
        self._require_rows(rules, levels)
        for name in self._features:
            if self._held[name] and name not in self._kinds.text:  # its sum is over the values that all sites have
                rules.require_subset(self._census[name].filled, f"the sum of column {name!r}")

    def _require_rows(self, rules: Disclosure, levels: Mapping[str, Sized]) -> None:
        sizes = {name: len(levels[name]) if name in levels else self._widths.get(name, 1) for name in self._features}
        widest = max(sizes, key=sizes.__getitem__, default="")
        hint = f" Column {widest!r} gives {sizes.get(widest, 1):,} of them, and --ignore leaves it out."
        parameters = self._plan.sparse_width or sum(sizes.values())
        rules.require_rows(self._rows.counted(), parameters, hint * (sizes.get(widest, 1) > 1))

    def _pooled_levels(self, name: str, told: Sequence[Facts], typed: bool) -> list[str]:
        """A value gets one spelling, the model's if any."""
        found = sorted(set().union(*(each["levels"][name] for each in told)))
        known, orders = self._plan.levels.get(name, ()), self._findings.orders
        order = self._reading.options.date_order or orders.get(name)
        if order is None and known and (order := proven_order(found)):
            orders[name] = order
        if spellings := respellings(found, known, typed, order):
            self._rows.respell(name, spellings)
            found = sorted({spellings.get(level, level) for level in found})
        if doubtful := [pair for pair in spellings.items() if not known or is_number(pair[0])]:  # a date leaves none
            spelt, level = min(doubtful)
            note = f"column {name!r} has values that were matched by meaning, as {spelt!r} is {level!r}."
            self._findings.spellings.setdefault(name, note)
        return found

    def _refuse_problems(self, levels: Mapping[str, list[str]], kept: int) -> None:
        problems, target = self._problems, self._plan.roles.get("target", "")
        if self._schema is None and kept:
            problems += text_problems(levels, {*self._plan.categorical, *self._kinds.coded}, kept, target)
        if problems and target in levels and self._reading.options.numeric_target:  # alone, it is the command's to say
            message = f"the target {target!r} holds text, and the loss needs numbers. For classes, use --loss logistic."
            problems.append(Problem(target, message, [("--loss", "logistic")]))
        if problems:
            raise refusal_of(_mended(problems))

    def _new_schema(self, levels: Mapping[str, list[str]], means: Mapping[str, float]) -> Schema:
        plan, dates = self._plan, self._kinds.dates
        columns = [
            Column(
                name,
                tuple(levels[name]) if name in levels else None,
                means.get(name),
                self._widths.get(name),
                dates.get(name),
            )
            for name in self._features
        ]
        return Schema(
            n_features=plan.sparse_width or sum(column.n_features for column in columns),
            columns=tuple(columns),
            text_target=plan.roles.get("target") in levels,
            missing=plan.policy,
            missing_values=plan.missing_values,
            units=plan.units,
            marks=self._kinds.marks,
            positions=len(self._first.names) if self._first.positional else None,
            **plan.roles,  # type: ignore[arg-type]
        )

    def _columns(self, schema: Schema, levels: Mapping[str, list[str]]) -> Sequence[Column]:
        """Those of the matrix. A model whose features have no names takes the file's."""
        if self._features and schema.columns:
            for column in schema.columns:
                if column.levels is not None:
                    self._findings.unseen[column.name].update(set(levels[column.name]).difference(column.levels))
            return schema.columns
        columns = [Column(name, width=self._widths.get(name)) for name in self._features]
        if absent := [name for name in self._plan.vectors if name in self._features and name not in self._widths]:
            raise InputError(f"{self._first.path}: column {absent[0]!r} has no values.")
        require_width(self._first.path, self._plan.sparse_width or sum(each.n_features for each in columns), schema)
        return columns


def _of_ranks(told: Sequence[Facts]) -> list[Problem]:
    """The ranks' problems. One that not all of them have says whose it is."""
    by_rank = [list(map(Problem._make, each.get("problems", ()))) for each in told]
    return [
        problem
        if all(any(problem.message == other.message for other in each) for each in by_rank)
        else problem._replace(message=f"rank {rank}: {problem.message}")
        for rank, own in enumerate(by_rank)
        for problem in own
    ]


def _mended(problems: list[Problem]) -> list[Problem]:
    """The words of the gaps need naming only where `--missing-values` is to replace the usual ones."""
    others = [flag for each in problems if each.about != screening.GAPS for flag, _ in each.mends]
    if "--missing-values" in others:
        return problems
    return [each._replace(mends=each.mends[:1]) if each.about == screening.GAPS else each for each in problems]


def _fillable(features: Sequence[str], schema: Schema | None) -> set[str]:
    if schema is None:
        return set(features)
    return {column.name for column in schema.columns if column.levels is not None or column.mean is not None}


def _mean(total: float, weight: float) -> float:
    return total / weight if weight and math.isfinite(total) else 0.0


def _vector_widths(shapes: Sequence[Any], schema: Schema | None) -> tuple[dict[str, int], set[str]]:
    """The width of each vector column, and the columns in which any vector is sparse."""
    first = {column.name: (column.width, "the model") for column in (schema.columns if schema else ()) if column.width}
    for name, width, _, path in shapes:
        expected, owner = first.setdefault(name, (width, path))
        if width != expected:
            raise InputError(f"column {name!r} holds lists of length {width:,} in {path}, and {expected:,} in {owner}.")
    return {name: width for name, (width, _) in first.items()}, {name for name, _, sparse, _ in shapes if sparse}


def _match_withheld(
    rows: TableRows, name: str, own: list[str], named: list[str], typed: bool, rules: Disclosure
) -> None:
    """Spell this site's levels as they were named, and refuse one that no site has named."""
    spelt = {meaning(level, typed): level for level in named}
    rows.respell(name, spellings := {level: spelt.get(meaning(level, typed), level) for level in set(own) - set(named)})
    hint = " Merge such values into others, or leave out their rows or the column."
    rules.require_named([spellings.get(level, level) for level in own], named, f"column {name!r}", hint)
