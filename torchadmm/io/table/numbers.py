"""Numbers as people write them. Each cell is judged alone, so any split of the rows reads alike."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchadmm.io.table.spelling import COMMA_STYLE, GROUP_MARK, POINT_STYLE


def parse_numbers(text: pa.Array, decimal: str | None, truth_as_number: bool) -> np.ndarray:
    """Numbers with either decimal mark or with grouped thousands, and NaN for anything else."""
    text = pc.replace_substring(text, "−", "-")

    def read(style: str, grouping: str) -> np.ndarray:
        digits = pc.if_else(pc.match_substring_regex(text, style), text, None)
        digits = pc.replace_substring_regex(digits, f"{grouping}|{GROUP_MARK}", "")
        return pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)

    point, comma = read(POINT_STYLE + r"|^[-+]?(?i:inf|infinity)$", ","), read(COMMA_STYLE, r"\.")
    first, second = (comma, point) if decimal == "," else (point, comma)
    numbers = np.where(np.isnan(first), second, first)
    if decimal is None:
        numbers[np.abs(point) > np.abs(comma)] = np.nan  # 1,500 is 1500 or 1.5, and nothing says which
    if truth_as_number:
        truth = pc.index_in(pc.utf8_lower(text), pa.array(["false", "true"]))
        numbers = np.where(np.isnan(numbers), truth.to_numpy(zero_copy_only=False), numbers)
    return numbers
