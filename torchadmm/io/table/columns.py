"""Which of the files' columns play which role. Names match whatever their order, letter case and spacing."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

from torchadmm.errors import InputError, listed, suggestion
from torchadmm.io.notes import abridged, listed_paths
from torchadmm.io.options import ReadOptions
from torchadmm.io.schema import ROLES, Schema
from torchadmm.io.table.problems import Problem, refusal_of
from torchadmm.io.table.source import Header
from torchadmm.io.table.spelling import plain_name, tidy
from torchadmm.io.table.units import common_units

_UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__")  # how a data frame's row labels get saved


@dataclass(frozen=True)
class Plan:
    """The columns to read, as the model or else the first file spells them."""

    features: list[str]
    roles: dict[str, str]  # from some of ROLES to a column
    categorical: set[str]
    levels: dict[str, tuple[str, ...]]  # of the model's text columns
    vectors: list[str]
    units: dict[str, str]
    sparse_width: int | None
    dates: list[str]  # that the options or the model read as time
    keys: set[str]  # that come from folder names
    verbatim: set[str]  # whose text is known to be needed
    policy: str  # for missing values
    missing_values: tuple[str, ...] | None
    notes: list[str]

    @cached_property
    def names(self) -> list[str]:
        return [*self.features, *self.roles.values()]

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.names)}


def name_key(name: str) -> str:
    return tidy(name).casefold()


def align(wanted: Iterable[str], names: Iterable[str]) -> dict[str, str]:
    """Each wanted name that is among `names`, with its spelling there. Exact matches go first: t need not be T."""
    wanted, present = list(wanted), dict.fromkeys(names)
    found = {name: name for name in wanted if name in present}
    if len(found) < len(wanted):
        loose = {name_key(name): name for name in present if name not in found}
        found |= {name: loose.pop(key) for name in wanted if name not in found and (key := name_key(name)) in loose}
        if absent := [name for name in wanted if name not in found]:  # Sold On is sold_on, if nothing else could be
            keys = {name: plain_name(name) for name in [*absent, *loose.values()]}
            uses, spelt = Counter(keys.values()), {keys[name]: name for name in loose.values()}
            found |= {name: spelt[keys[name]] for name in absent if keys[name] in spelt and uses[keys[name]] == 2}
    return found


def plan_columns(headers: Sequence[Header], options: ReadOptions, schema: Schema | None, labelled: bool) -> Plan:
    """Every rank runs this on all ranks' headers, and so gets the same plan or the same error."""
    first, notes = headers[0], []
    if other := next((header for header in headers if header.sparse_width != first.sparse_width), None):
        raise InputError(f"{first.path} and {other.path} must both hold sparse matrices of one width, or neither.")
    keys = [key for header in headers for key in header.keys]
    everywhere = Header(first.path, [name for header in headers for name in header.names + header.spare], keys=keys)
    only_keys = align(options.ignore, keys).keys() - align(options.ignore, everywhere.names).keys()
    named = {"--ignore": [name for name in options.ignore if name not in only_keys]}
    named |= {"--categorical": list(options.categorical), "--dates": list(options.dates)}
    _require_all(headers, everywhere, options, named)
    ignored, forced, timed = ([_find(name, everywhere, flag) for name in names] for flag, names in named.items())
    roles, categorical = find_roles(headers, options, schema, labelled), set(forced)
    if schema is not None and schema.offset is not None and "offset" not in roles:
        notes.append(f"the data has no column {schema.offset!r}, so the offset is taken as zero.")
    if schema is not None and schema.weight is not None and "weight" not in roles and labelled:
        notes.append(f"the data has no column {schema.weight!r}, so all rows have the same weight.")
    uses = {f"--{role}": {name} for role, name in roles.items()} | {"--ignore": set(ignored), "--dates": set(timed)}
    for first_flag, second_flag in [*combinations(uses, 2), ("--categorical", "--dates")]:
        twice = uses.get(first_flag, categorical) & uses[second_flag]
        if twice and (first_flag, second_flag) != ("--ignore", "--dates"):
            raise InputError(f"column {min(twice)!r} is named by two options: {first_flag} and {second_flag}.")

    def candidates(header: Header) -> list[str]:
        taken = set(align([*roles.values(), *ignored], header.names).values())
        return [name for name in header.names if name not in taken and not _UNNAMED.fullmatch(name)]

    features = [column.name for column in schema.columns] if schema and schema.columns else candidates(first)
    if first.sparse_width is not None:
        features = []
    width = first.sparse_width or len(features)
    if schema is not None and not (schema.columns and features) and not first.vectors:
        require_width(first.path, width, schema)
    if schema is not None and not schema.columns and features and not first.positional:
        notes.append(f"the model's features have no names, so it takes the columns in order: {listed(features)}.")
    if width == 0:
        raise InputError(f"{first.path} has no columns left to use as features.")
    for header in headers:
        offered = candidates(header)
        found = align(features, offered)
        extra = sorted(set(offered) - set(found.values()))
        if absent := [name for name in features if name not in found]:
            owner = first.path if schema is None else "the model"
            hint = _key_hint(absent, header) or suggestion(absent[0], extra)
            hint = hint or ("" if schema else " --ignore leaves a column out.")
            raise InputError(f"{header.path} has no column {listed(absent)}, which {owner} has.{hint}")
        if extra and schema is None:
            raise InputError(f"{first.path} has no column {listed(extra)}, which {header.path} has. See --ignore.")
        if extra:
            notes.append(f"the model does not use the columns {listed(extra)}.")
        used = set(align([*features, *roles.values()], header.names).values())
        if repeated := [name for name, uses in Counter(header.names).items() if uses > 1 and name in used]:
            raise InputError(f"{header.path} has more than one column named {repeated[0]!r}.")
        if any(_UNNAMED.fullmatch(name) and name not in used for name in header.names):
            notes.append("columns with no name, such as a data frame's row labels, were left out.")
        if unused := sorted(set(header.spare) - set(align([*roles.values(), *ignored], header.spare).values())):
            notes.append(f"the arrays {listed(unused)} are not features, and were left out.")
        if schema is None and (labels := [name for name in header.labels if name in found.values()]):
            notes.append(f"{listed(labels)}, a data frame's index, is among the features; --ignore leaves it out.")
    if schema is None:
        unnamed = {len(header.names): header.path for header in reversed(headers) if header.positional}
        if len(unnamed) > 1:
            sizes = listed_paths([f"{count:,} in {path}" for count, path in sorted(unnamed.items())])
            notes.append(f"columns without names were matched from the left, though they differ in number: {sizes}.")
        categorical.update(align(features, [name for header in headers for name in header.categories]))
    if not labelled:
        roles = {role: name for role, name in roles.items() if role == "offset"}
    categorical = set(align(categorical, [*features, *roles.values()]).values())
    dates = _dates(align(features, timed), schema)
    categorical -= set(dates)
    vectors = _vectors(headers, features, [*roles.values(), *categorical, *dates], schema)
    units, unit_notes = _units(headers, [*features, *roles.values()], schema)
    levels = schema.levels if schema else {}
    of_text = ("strata", "target") if schema and schema.text_target else ("strata",)
    return Plan(
        features=features,
        roles=roles,
        categorical=categorical,
        levels=levels,
        vectors=vectors,
        units=units,
        sparse_width=first.sparse_width,
        dates=dates,
        keys={key for header in headers for key in header.from_keys},
        verbatim={
            *categorical,
            *levels,
            *(dates if schema else ()),
            *(roles[role] for role in of_text if role in roles),
        },
        policy=options.missing or (schema.missing if schema else "error"),
        missing_values=options.missing_words(schema),
        notes=notes + abridged(unit_notes, "units"),
    )


def _require_all(
    headers: Sequence[Header], everywhere: Header, options: ReadOptions, named: dict[str, list[str]]
) -> None:
    """Refuse at once all the columns that the options name in vain. A role must be in every file."""
    roles = [(name, f"--{role}") for role in ROLES if (name := getattr(options, role)) is not None]
    asked = [(name, header, flag) for name, flag in roles for header in headers]
    problems = []
    asked += [(name, everywhere, flag) for flag, names in named.items() for name in names]
    for name, header, flag in asked:
        try:
            _find(name, header, flag)
        except InputError as error:
            problems.append(Problem(name, str(error), cause="its files lack a column that the options name"))
    if problems:
        raise refusal_of(problems)


def _dates(named: Collection[str], schema: Schema | None) -> list[str]:
    if schema is None or not schema.columns:
        return list(named)
    dates = [column.name for column in schema.columns if column.dates]
    if changed := sorted(set(named) - set(dates)):
        raise InputError(f"--dates: the model does not read column {changed[0]!r} as time.")
    return dates


def require_width(path: str, width: int, schema: Schema) -> None:
    if width != schema.n_features:
        raise InputError(f"{path} has {width:,} feature columns, and the model has {schema.n_features:,}.")


def _among(names: Sequence[str], header: Header, marked: Collection[str]) -> dict[str, str]:
    """Those of the names that a file has `marked`, with their spellings in it."""
    found = align(names, header.names + header.spare) if marked else {}
    return {name: spelt for name, spelt in found.items() if spelt in marked}


def _vectors(headers: Sequence[Header], features: list[str], scalars: list[str], schema: Schema | None) -> list[str]:
    """The features that hold vectors, which they must do in every file and in the model, or in none."""
    vectors = {header.path: set(_among([*features, *scalars], header, header.vectors)) for header in headers}
    if schema is not None and schema.columns and features:
        vectors["the model"] = {column.name for column in schema.columns if column.width}
    for name in sorted(set().union(*vectors.values())):
        holder = next(place for place, own in vectors.items() if name in own)
        if name in scalars:
            raise InputError(f"column {name!r} holds lists in {holder}, so it can only give numeric features.")
        if other := next((place for place, own in vectors.items() if name not in own), None):
            raise InputError(f"column {name!r} holds lists in {holder}, and single values in {other}.")
    return [name for name in features if name in vectors[headers[0].path]]


def _units(headers: Sequence[Header], names: list[str], schema: Schema | None) -> tuple[dict[str, str], list[str]]:
    declared = [
        {name: each.units[spelt] for name, spelt in _among(names, each, each.units).items()} for each in headers
    ]
    units, notes = common_units(declared, schema)
    for header, own in zip(headers, declared, strict=True):
        for name in (name for name in names if name in units and name not in own):
            notes.append(f"column {name!r} has no unit in {header.path}, and was taken to count in {units[name]}.")
    return units, notes


def find_roles(
    headers: Sequence[Header], options: ReadOptions, schema: Schema | None, labelled: bool
) -> dict[str, str]:
    """A role that the user names must be in every file. One that the model or custom names is used if it is."""
    roles: dict[str, str] = {}
    for role in ROLES:
        if (name := getattr(options, role)) is not None:
            for header in headers:
                roles.setdefault(role, _find(name, header, f"--{role}"))
            continue
        implied = [getattr(schema, role, None), "y" if role == "target" and headers[0].spare else None]
        for name in filter(None, implied):
            if all(align([name], header.names + header.spare) for header in headers):
                roles.setdefault(role, _find(name, headers[0], f"--{role}"))
    if schema is None and labelled and "target" not in roles:
        first = headers[0]
        if first.sparse_width is not None and not first.spare:
            raise InputError(f"{first.path} has no target: name it like train_X.npz, with train_y.npy beside it.")
        raise InputError(
            f"name the column to predict with --target. {first.path} has {listed(first.spare or first.names)}."
        )
    return roles


def _find(name: str, header: Header, flag: str) -> str:
    names = list(dict.fromkeys(header.spare + header.names))
    if found := align([name], names):
        return found[name]
    hint = _key_hint([name], header) or suggestion(name, names) or f" Its columns are {listed(names)}."
    if len(names) == 1:
        hint += " If it has more, pass --separator."
    elif not (name + hint).isascii():
        hint += " If names look garbled, pass --encoding."
    raise InputError(f"{flag}: {header.path} has no column {name!r}.{hint}")


def _key_hint(names: Sequence[str], header: Header) -> str:
    keys = list(align(names, header.keys))
    return f" {listed(keys)} is in a folder name, which --partition-keys reads for files with a header." if keys else ""
