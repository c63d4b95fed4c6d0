"""The cells that a rank cannot use: words and infinities among numbers, and gaps."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from torchadmm.errors import listed
from torchadmm.io.options import DATE_ORDERS
from torchadmm.io.table.columns import Plan
from torchadmm.io.table.piece import Piece
from torchadmm.io.table.problems import Problem, as_value, ways_out
from torchadmm.io.table.rows import TableRows
from torchadmm.io.table.spelling import AMBIGUOUS_NUMBER, is_number

GAPS = "gaps"  # what all problems of missing values are about
_FEW_MARKERS = 3  # different words in a column of numbers; more are hardly all marks of a missing value


def unusable_cells(rows: TableRows, plan: Plan, names: Sequence[str], dates: Mapping[str, str]) -> Iterator[Problem]:
    """The first fault of each of these number columns, in each piece."""
    limited = {plan.roles.get("weight"), plan.roles.get("event")}
    for piece in rows.pieces:
        faults: dict[int, tuple[int, str | None]] = {}
        for name in names:
            at = plan.position[name]
            if name in limited or at in piece.infinite or not piece.tiled[at]:
                faults |= {at: first} if (first := _first_fault(piece, plan, at)) else {}
        written = piece.written({at: row for at, (row, _) in faults.items()})
        for at, (row, fault) in faults.items():
            name, cell, mends = plan.names[at], written[at][:40], list[tuple[str, str]]()
            if fault is None:
                fault, mends = _about_word(piece, plan, at, row, dates.get(name))
            elif name in plan.features:
                mends = [("--ignore", name)]
            message = f"{piece.where(row)}, column {name!r}: {cell!r} {fault}"
            yield Problem(name, message, mends, f"column {name!r} has a cell that is not a usable number")


def first_gaps(
    rows: TableRows, plan: Plan, names: Sequence[str], text: Collection[str]
) -> dict[str, tuple[Piece, int]]:
    """For each column with a gap outside the empty rows, the first."""
    found: dict[str, tuple[Piece, int]] = {}
    for piece in rows.pieces:
        for name, gaps in rows.gaps(piece, [name for name in names if name not in found], text):
            if name not in found and (faulty := np.setdiff1d(gaps, piece.empty_rows)).size:
                found[name] = piece, int(faulty[0])
    return {name: found[name] for name in names if name in found}


def gap_problem(gaps: Mapping[str, tuple[Piece, int]], plan: Plan) -> Problem:
    """Its last mends keep the words that mark these gaps, should another problem call for `--missing-values`."""
    words: dict[str, str] = {}
    for piece in dict.fromkeys(piece for piece, _ in gaps.values()):
        rows = {plan.position[name]: row for name, (own, row) in gaps.items() if own is piece}
        words |= {plan.names[at]: cell for at, cell in piece.written(rows).items()}
    (name, (piece, row)), *others = gaps.items()
    cell = words[name]
    message = (
        f"{piece.where(row)}, column {name!r}: the value is missing{f' ({cell!r})' if cell else ''}. "
        + (f"So are values in {listed([other for other, _ in others])}. " if others else "")
        + "--missing drop leaves such rows out, --missing mean fills gaps in features, "
        + "and --ignore leaves out a column."
        + (" If it is a real value, list the words that do mean missing in --missing-values." if cell == "NA" else "")
    )
    mends = [("--missing", "mean"), *(("--missing-values", word) for word in words.values() if word)]
    return Problem(GAPS, message, mends, f"column {name!r} has a missing value")


def _first_fault(piece: Piece, plan: Plan, at: int) -> tuple[int, str | None] | None:
    """Its row, and what is wrong, which for a word is None."""
    name, cells = plan.names[at], None if piece.tiled[at] else piece.cells[at]
    numbers = piece.numbers(at) if cells is None else cells.numbers
    is_word = np.zeros(numbers.size, bool) if cells is None else cells.is_word
    checks = [(is_word, None), (np.isinf(numbers), "is infinite.")]
    if name == plan.roles.get("weight"):
        checks.append((numbers < 0, "is a negative weight."))
    if name == plan.roles.get("event"):
        neither = is_word | ((numbers != 0) & (numbers != 1) & ~np.isnan(numbers))
        checks.insert(0, (neither, "is neither 1 (or true) for an event, nor 0 (or false) for a censored time."))
    for faulty, fault in checks:
        if faulty.any():
            return int((faulty if cells is None else faulty[cells.codes]).argmax()), fault
    return None


def _about_word(piece: Piece, plan: Plan, at: int, row: int, order: str | None) -> tuple[str, list[tuple[str, str]]]:
    """What is wrong with a word among numbers or dates, and the mends."""
    name, cells = plan.names[at], piece.cells[at]
    cell = cells.written[cells.codes[row]].as_py().strip()
    if order is None and is_number(cell):
        return AMBIGUOUS_NUMBER, []
    if order is not None and (others := [own for own in DATE_ORDERS if cells.days(own)[cells.codes[row]] > -np.inf]):
        return f"is no date in the order {order}. If all are in the other, pass --date-order {others[0]}.", []
    fault = f"is not a {'number' if order is None else 'date'}."
    fault += f" If it marks a missing value, pass --missing-values {as_value([cell[:40]])}."
    fault += " Otherwise correct it, or delete the line if it is not a row."
    fault += f" {ways_out(name)}" if name in plan.features else ""
    if np.count_nonzero(cells.is_word) > _FEW_MARKERS:
        return fault, [("--ignore", name)] * (name in plan.features)
    words = [*(plan.missing_values or ()), *map(str.strip, cells.written.filter(cells.is_word).to_pylist())]
    return fault, [*(("--missing-values", word) for word in words), ("--missing", "mean")]
