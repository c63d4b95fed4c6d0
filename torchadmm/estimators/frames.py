"""Which way a frame takes: as numbers, like any matrix, or through the command line's reader, which loads on demand."""

import hashlib
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchadmm.driver.agreement import Call, agree, compared, stated
from torchadmm.errors import InputError, PeerError, listed, refusal, told_as
from torchadmm.estimators import inputs
from torchadmm.io import frame
from torchadmm.io.model_file import schema_of
from torchadmm.io.schema import Column, Schema
from torchadmm.transport.communicator import Communicator

_PROBE = 100  # rows that show most text for what it is, before a whole frame is turned into objects
_INSIDE = ("torchadmm.estimators.", "contextlib")  # the modules between a caller and a warning
_ENCODE, _FAILED = "encode", "failed"

Check = Callable[[Any, Schema | None], Call[Any]]  # of a rank's input, given its features and any schema that made them


class FrameWarning(UserWarning):
    """A frame may not have been read as it was meant."""


class Agreed(NamedTuple):
    call: Call[Any]
    answers: list[Any]  # what each rank told of its own
    schema: Schema | None = None  # if the frames were encoded
    notes: Sequence[str] = ()


def agree_on(X: Any, weights: Any, check: Check, comm: Communicator) -> Agreed:
    """Collective. As `agree`, whose one round also tells whether the frames must be encoded, or put in one order."""
    failure: Exception | None = None

    def attempt() -> tuple[Any, dict[str, Any]]:
        nonlocal failure
        if frame.is_frame(X) and not _holds_numbers(X):
            return None, {_ENCODE: True}
        if comm.size == 1 or not frame.is_frame(X):
            return stated(partial(check, X, None))
        names = frame.names(X) or []
        told = {"names": [digest(repr(order)) for order in (names, sorted(names))]}
        try:
            call, statement = stated(partial(check, X, None))
        except (ValueError, TypeError) as error:  # the options may suit the features that another rank's text gives
            failure, call, statement = error, None, {_FAILED: True}
        return call, told | statement

    try:
        call, answers = comm.together(attempt)
    except PeerError as error:  # a site must see its own cause, whoever else is left
        raise failure or error from error.__cause__
    if any(_ENCODE in answer for answer in answers):
        return _encoded(X, weights, check, comm)
    orders, sets = zip(*(answer.get("names", (None, None)) for answer in answers), strict=True)
    if len(set(sets)) == 1 < len(set(orders)):
        X = _in_common_order(X, comm)
        return Agreed(*agree(comm, partial(check, X, None)), notes=_taken_as_numbers(X))
    if any(_FAILED in answer for answer in answers):
        comm.raise_together(failure)
    return Agreed(call, compared(answers, comm), notes=_taken_as_numbers(X))


def features(model: Any, X: Any) -> Any:
    """X as the matrix that a fitted model multiplies. A frame may hold its columns or its features, in any order."""
    if frame.is_frame(X):
        if (numbers := _own_features(model, X)) is None:
            return _encoded_for(model, X, schema_of(model))
        X = numbers
    return inputs.features(model, X, fitting=False, may_be_empty=bool(model.distributed))


def offset(model: Any, X: Any) -> np.ndarray | None:
    """The frame's column that was the offset in the model's files, if it has it."""
    schema: Schema | None = getattr(model, "schema_", None)
    if schema is None or schema.offset is None or not frame.is_frame(X):
        return None
    from torchadmm.io.table.columns import align

    if not align([schema.offset], frame.names(X) or ()):
        return None
    alone = Schema(
        n_features=1, columns=(Column(schema.offset),), missing_values=schema.missing_values, units=schema.units
    )
    return np.asarray(_encoded_for(model, X, alone))[:, 0]


def warn(notes: Sequence[str]) -> None:
    """At the line that called this package."""
    level = 1  # no stack frame is kept in a variable, as that cycle would keep the callers' matrices
    while notes and sys._getframe(level - 1).f_globals.get("__name__", "").startswith(_INSIDE):
        level += 1
    for note in notes:
        warnings.warn(note, FrameWarning, stacklevel=level)


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def is_numeric(X: Any) -> bool:
    """By its types, so that its numbers do not depend on how it is read."""
    return not frame.is_frame(X) or set(frame.kinds(X)) <= {"number"}


def _holds_numbers(X: Any) -> bool:
    """Whether scikit-learn would turn it into a matrix, as it does with digits in text, and with some dates."""
    return is_numeric(X) or all(map(inputs.converts, (frame.head(X, _PROBE), X)))


def _taken_as_numbers(X: Any) -> list[str]:
    if not frame.is_frame(X) or not {"category", "date"} & set(kinds := frame.kinds(X)):
        return []
    names = frame.names(X) or list(map(str, X.columns))
    ways = {
        "category": ("levels", "give the categories names that are not numbers"),
        "date": ("dates", "pass them beside other columns in a pandas or Arrow frame"),
    }
    return [
        f"all of X converts to numbers, so {listed(found)} did too, where the command line would read {what}. "
        f"To get {what}, {how}. To keep the numbers without this warning, convert to a numeric type."
        for kind, (what, how) in ways.items()
        if (found := [name for name, own in zip(names, kinds, strict=True) if own == kind])
    ]


def _in_common_order(X: Any, comm: Communicator) -> Any:
    """Collective. Rank 0's, which it tells by places among the sorted names, so that no name leaves a site."""
    by_name = np.argsort(np.array(frame.names(X), object), kind="stable")
    places = comm.gather(by_name.argsort().tolist() if comm.rank == 0 else None)[0]
    return frame.select(X, by_name[places].tolist())


def _encoded(X: Any, weights: Any, check: Check, comm: Communicator) -> Agreed:
    from torchadmm.io.formats.frames import encode

    def prepare() -> tuple[np.ndarray | None, None]:
        if not frame.is_frame(X):
            cause = f"X is not a data frame, and another {comm.member}'s has columns to encode"
            raise refusal(f"{cause}.", cause)
        with told_as("its weights or offsets cannot be used"):
            return None if weights is None else inputs.numbers("sample_weight", weights, len(X), negative=False), None

    dataset = encode(X, comm.together(prepare)[0], comm)
    return Agreed(*agree(comm, partial(check, dataset.X, dataset.schema)), dataset.schema, dataset.notes)


def _own_features(model: Any, X: Any) -> Any:
    """The columns that are the model's features as they stand, or None if the frame has to be read by its schema."""
    names, known = frame.names(X), list(getattr(model, "feature_names_in_", ()))
    schema = schema_of(model) if hasattr(model, "schema_") else Schema(n_features=model.n_features_in_)
    if not (known or schema.columns):
        return X
    encodes = any(column.levels is not None or column.width or column.dates for column in schema.columns)
    interprets = encodes or schema.units or schema.missing_values or schema.missing == "mean"
    if names and interprets and {column.name for column in schema.columns} <= set(names):
        return None
    if names and known and names != known:
        places = {name: position for position, name in enumerate(names)}
        if len(places) < len(names) or not places.keys() >= set(known):
            return None
        X = frame.select(X, [places[name] for name in known])
    if encodes and (X.shape[1] != schema.n_features or "date" in frame.kinds(X)):
        return None
    return X if _holds_numbers(X) else None


def _encoded_for(model: Any, X: Any, schema: Schema) -> Any:
    from torchadmm.io.formats.frames import encode_for

    if not len(X) and model.distributed:
        return np.empty((0, schema.n_features))
    if not len(X):
        raise InputError("X has no rows.")
    dataset = encode_for(X, schema)
    warn(dataset.notes)
    return inputs.multipliable(dataset.X)
