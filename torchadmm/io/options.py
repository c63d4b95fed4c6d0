"""How to read data files. The command line imports this before it imports anything heavy."""

from dataclasses import dataclass

from torchadmm.errors import InputError, require_choice
from torchadmm.io.schema import ROLES, Schema

FORMATS = ("auto", "libsvm", "csv", "tsv", "jsonl", "parquet", "npy", "npz")
MISSING_POLICIES = ("error", "drop", "mean")
DATE_ORDERS = ("dmy", "mdy")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a file cannot say for itself. An option left at None is detected, or taken from the model's schema."""

    format: str = "auto"
    target: str | None = None  # the column to predict
    weight: str | None = None  # the column of sample weights
    offset: str | None = None  # the column added to the linear predictor
    event: str | None = None  # the column that says whether a time ended in an event
    strata: str | None = None  # the column of the rows' strata
    ignore: tuple[str, ...] = ()  # columns to leave out
    categorical: tuple[str, ...] = ()  # columns to one-hot encode, whatever they hold
    dates: tuple[str, ...] = ()  # columns of dates to read as time
    date_order: str | None = None  # one of DATE_ORDERS, for dates such as 01/02/2024
    partition_keys: bool | None = None  # whether folder names such as year=2024 give columns
    auto: bool = False  # to settle what the options leave open, and record that in `Dataset.choices`
    numeric_target: bool = False  # whether a list of the data's problems should count a target of text
    missing: str | None = None  # one of MISSING_POLICIES; a fit's default is "error"
    missing_values: tuple[str, ...] | None = None  # the words that mark a missing value, in place of NA, NULL, ...
    encoding: str | None = None
    separator: str | None = None  # one character, "tab" or "space"
    decimal: str | None = None  # "." or ","
    index_base: int | None = None  # the LIBSVM index of the first feature, 0 or 1

    def __post_init__(self) -> None:
        require_choice("format", self.format, FORMATS)
        if self.missing is not None:
            require_choice("missing", self.missing, MISSING_POLICIES)
        if self.date_order is not None:
            require_choice("date_order", self.date_order, DATE_ORDERS)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ','; got {self.decimal!r}.")
        if self.index_base not in (None, 0, 1):
            raise InputError(f"index_base must be 0 or 1; got {self.index_base!r}.")
        try:
            "a".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, UnicodeError) as error:
            examples = "utf-8, cp1251 and shift_jis"
            raise InputError(f"encoding {self.encoding!r} is not known; examples are {examples}.") from error
        if self.separator is not None:
            separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(self.separator.lower(), self.separator)
            if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
                raise InputError(f"separator must be one ASCII character, 'tab' or 'space'; got {self.separator!r}.")
            object.__setattr__(self, "separator", separator)
        for option in ("ignore", "categorical", "dates", "missing_values"):
            if (names := getattr(self, option)) is not None:
                object.__setattr__(self, option, (names,) if isinstance(names, str) else tuple(map(str, names)))

    @property
    def columns(self) -> list[str]:
        """The columns that the options name."""
        roles = (getattr(self, role) for role in ROLES)
        return [name for name in (*roles, *self.ignore, *self.categorical, *self.dates) if name]

    def missing_words(self, schema: Schema | None) -> tuple[str, ...] | None:
        return schema.missing_values if schema and self.missing_values is None else self.missing_values

    def refuse(self, kind: str, *options: str) -> None:
        """An explicit choice is never ignored: refuse any of `options` that is set, as `kind` has no use for it."""
        for option in options:
            if getattr(self, option) not in (None, ()):
                raise InputError(f"--{option.replace('_', '-')} does not apply to {kind}.")
