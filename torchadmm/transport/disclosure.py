"""A site's own rules on what may leave it. A refusal gives its figures to this site, and only its rule to others."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from torchadmm.errors import InputError, listed, refusal, require_count, require_number

Label = TypeVar("Label")


@dataclass(frozen=True, kw_only=True)
class Disclosure:
    """Only rows with a weight above zero count."""

    min_rows: int = 10  # a sum over fewer says too much of each
    max_parameters_per_row: float = 1 / 3  # as in DataSHIELD; near 1, the gradients determine the rows
    min_level_rows: int = 3  # DataSHIELD's smallest count

    def __post_init__(self) -> None:
        require_count("min_rows", self.min_rows)
        require_number("max_parameters_per_row", self.max_parameters_per_row, above=0)
        require_count("min_level_rows", self.min_level_rows)

    def require_rows(self, rows: int, parameters: int = 0, hint: str = "") -> None:
        """Refuse too few rows, or too few for a model of at least so many parameters."""
        if rows < self.min_rows:
            detail = f"{rows:,} rows have a weight above zero, and the floor is {self.min_rows:,}."
            raise _broken("min_rows", "it has too few rows", detail)
        if parameters / rows > self.max_parameters_per_row:
            cap = self.max_parameters_per_row
            detail = f"It has at least {parameters:,} parameters on {rows:,} rows, and the cap is {cap:.3g} a row."
            raise _broken("max_parameters_per_row", "the model has too many parameters for its rows", detail + hint)

    def require_subset(self, rows: int, what: str) -> None:
        """Refuse a set of rows that has a sum of its own, unless it is empty or hides each row among others."""
        if 0 < rows < self.min_level_rows:
            detail = f"It comes to {rows:,}, and the floor is {self.min_level_rows:,}."
            raise _broken("min_level_rows", f"{what} would isolate too few rows", detail)

    def nameable(self, counts: Mapping[Label, int]) -> list[Label]:
        """The levels that enough rows hold for their names to leave."""
        return [level for level, rows in counts.items() if rows >= self.min_level_rows]

    def require_named(self, own: Iterable[object], named: Iterable[object], what: str, hint: str = "") -> None:
        """Refuse a withheld level that no other site has named, as its feature or class would give its rows away."""
        if unnamed := sorted(str(level) or "(missing)" for level in set(own).difference(named)):
            detail = f"Fewer than {self.min_level_rows:,} rows hold {listed(unnamed)}.{hint}"
            raise _broken("min_level_rows", f"{what} has a value that is too rare to name", detail)


def require_everyone(participation: float) -> None:
    """No site can change this rule, as it protects the others too."""
    if participation < 1:
        reason = "partial participation is refused through a hub, as the sum over a few sites can isolate one's update"
        raise refusal(f"{reason}.", reason)


def may_be_a_row(names: Iterable[str]) -> bool:
    """Whether column names hold a number, as the first row of a file without a header does."""
    for position, name in enumerate(names):
        with suppress(ValueError):
            if float(name.replace(",", ".")) != position:  # pandas counts unnamed columns from 0
                return True
    return False


def _broken(rule: str, cause: str, detail: str) -> InputError:
    flag = f"--{rule.replace('_', '-')} ({rule} in Python)"
    return refusal(f"{cause}. {detail} This site can change its rule with {flag}.", f"{cause}, under its rule {flag}")
