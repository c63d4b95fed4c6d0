"""Columns without names: where a model's columns stand in a file that may have fewer or more than the fit's had."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

from torchadmm.errors import InputError, listed
from torchadmm.io.options import ReadOptions
from torchadmm.io.schema import ROLES, Schema
from torchadmm.io.table.source import Header


def renumbered(
    schema: Schema, headers: Sequence[Header], options: ReadOptions, labelled: bool
) -> tuple[Schema, list[str]]:
    """The schema with its columns named by their positions in these files, and the notes."""
    features = [column.name for column in schema.columns]
    unnamed = [header for header in headers if header.positional]
    if not (unnamed and features and all(name.isdecimal() for name in features)):
        return schema, []
    roles = {role: name for role, name in schema.roles.items() if name.isdecimal()}
    first = unnamed[0]
    if (width := schema.positions) is None:  # the model is of format 1 or 2, or its files had numbers for names
        if "0" in (*features, *roles.values()):
            raise InputError(f"{first.path} has no header, and the model needs the columns named {listed(features)}.")
        doubt = f"{first.path} has no header, so it must have all the columns of the fit's files, in their order."
        return schema, [doubt] * any(header.names != features for header in unnamed)

    places = [_places(header, width, features, roles, options, labelled) for header in unnamed]
    if others := [header.path for header, own in zip(unnamed, places, strict=True) if own[0] != places[0][0]]:
        raise InputError(f"{first.path} and {others[0]} have no header, and hold the features in different columns.")
    moved, found = places[0]
    found = {role: name for role, name in found.items() if all(own.get(role) == name for _, own in places)}

    notes = []
    if moved != features:
        notes.append(f"the columns {listed(moved)} of {first.path} were read as the model's {listed(features)}.")
    elif other := next((header for header in unnamed if len(header.names) != width), None):
        notes.append(f"{other.path} is not as wide as the fit's files; its features were taken from {listed(moved)}.")
    names = dict(zip(features, moved, strict=True)) | {roles[role]: name for role, name in found.items()}
    columns = tuple(replace(column, name=names[column.name]) for column in schema.columns)
    units = {names[name]: unit for name, unit in schema.units.items() if name in names}
    marks = {names[name]: mark for name, mark in schema.marks.items() if name in names}
    # A role that the files lack keeps a name that none of their columns has.
    renamed = {role: found.get(role, f"{name} of the fit") for role, name in roles.items()}
    return replace(schema, columns=columns, units=units, marks=marks, **renamed), notes  # type: ignore[arg-type]


def _places(
    header: Header, width: int, features: list[str], roles: dict[str, str], options: ReadOptions, labelled: bool
) -> tuple[list[str], dict[str, str]]:
    """The file's columns that hold the features, and those that hold the roles.

    A file may lack any of the roles, and the ignored columns. It is refused if that leaves the features' places open,
    unless it is the usual file to predict: the fit's columns where they were, without the target behind them.
    """
    given = {role: name for role in ROLES if (name := getattr(options, role)) is not None}
    claimed, layout = {*given.values(), *options.ignore}, [str(number + 1) for number in range(width)]
    if len(header.names) == width and claimed.isdisjoint(features):
        return features, {role: name for role, name in roles.items() if name not in claimed}
    free = [name for name in header.names if name not in claimed]
    implied = {role: name for role, name in roles.items() if role not in given}
    ignored = set(layout) - {*features, *roles.values()}
    optional = [ignored, *({name} for name in implied.values())]
    readings = []
    for count in range(len(optional) + 1):
        for lacking in combinations(optional, count):
            absent = set().union(*lacking, set(roles.values()) - set(implied.values()))
            if len(present := [name for name in layout if name not in absent]) == len(free):
                readings.append(dict(zip(present, free, strict=True)))
    if (target := implied.get("target")) is not None:
        unmoved = [own for own in readings if all(name == place for name, place in own.items())]
        with_target = [own for own in readings if target in own]
        readings = (with_target if labelled else [own for own in unmoved if target not in own]) or readings
    # The offset changes a prediction, and the other roles a score, so their places must be as certain as the features'.
    needed = [*features, *(name for role, name in implied.items() if labelled or role == "offset")]
    if len({tuple(map(own.get, needed)) for own in readings}) != 1:
        raise InputError(
            f"{header.path} has no header and a width of {len(header.names):,}. The model's files had {width:,}, "
            f"with features in {listed(features)}. Name the columns that are not features with --ignore or --target."
        )
    place = readings[0]
    return [place[name] for name in features], {role: place[name] for role, name in implied.items() if name in place}
