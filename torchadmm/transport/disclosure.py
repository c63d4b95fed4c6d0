"""A site's own rules on what may leave it."""

from dataclasses import dataclass

from torchadmm.errors import require_count, require_number


@dataclass(frozen=True, kw_only=True)
class Disclosure:
    min_rows: int = 10  # a sum over fewer says too much of each
    max_parameters_per_row: float = 1 / 3  # as in DataSHIELD; near 1, the gradients determine the rows
    min_level_rows: int = 3  # DataSHIELD's smallest count

    def __post_init__(self) -> None:
        require_count("min_rows", self.min_rows)
        require_number("max_parameters_per_row", self.max_parameters_per_row, above=0)
        require_count("min_level_rows", self.min_level_rows)
