"""What pandas, Polars and Arrow frames each do in their own way. None of those libraries is imported."""

import re
from collections.abc import Sequence
from typing import Any

# The three libraries' names for types, in lower case.
_KINDS = {
    "number": re.compile(r"(sparse\[)?(u?int\d|(half)?float|double|bool|decimal|complex)"),
    "category": re.compile(r"categor|dictionary|enum"),
    "date": re.compile(r"date|timestamp"),
}


def is_frame(X: Any) -> bool:
    described = hasattr(type(X), "dtypes") or hasattr(type(X), "schema")
    return described and hasattr(type(X), "shape") and len(X.shape) == 2


def names(X: Any) -> list[str] | None:
    """None if the columns are only numbered."""
    labels = list(X.column_names if hasattr(type(X), "column_names") else X.columns)
    return list(map(str, labels)) if any(isinstance(label, str) for label in labels) else None


def kinds(X: Any) -> list[str]:
    """For each column: "number", "category", "date" or "other"."""
    types = X.dtypes if hasattr(type(X), "dtypes") else X.schema.types
    spelt = ["float" if getattr(each, "kind", "") == "f" else str(each).lower() for each in types]  # str is slow
    known = {each: next((kind for kind, form in _KINDS.items() if form.match(each)), "other") for each in set(spelt)}
    return [known[each] for each in spelt]


def head(X: Any, rows: int) -> Any:
    return X.iloc[:rows] if hasattr(type(X), "iloc") else X[:rows]


def select(X: Any, positions: Sequence[int]) -> Any:
    if hasattr(type(X), "iloc"):
        return X.iloc[:, list(positions)]
    return X.select(positions) if hasattr(type(X), "column_names") else X[:, list(positions)]
