"""From the words of a command line, and any configuration file, to a command and its options."""

import argparse
import re
from typing import Any, NoReturn

from torchadmm import __version__
from torchadmm.cli import values
from torchadmm.cli.options import COMMANDS, Given, flag
from torchadmm.errors import InputError, require_choice, suggestion
from torchadmm.io.config import read_config

_EXAMPLES = """\
examples:
  torchadmm fit a9a --loss logistic --alpha 1e-3 --l1-ratio 1 --workers 2 --out model.safetensors
  torchrun --nproc-per-node 2 -m torchadmm fit sales/ --target price --cv 5 --plot fit.png
  torchadmm score model.safetensors a9a.t
  torchadmm check --workers 2
  torchadmm hub roster.toml --key hub.key

exit codes: 0 done, 1 failed, 2 bad input, 3 not converged (the model is still written)"""

_PATHS = {  # the operands that are one path each
    "model": "a model file",
    "name": "the name of a site or a hub, after any folder; NAME.key and NAME.pem are written",
    "roster": "a TOML file of the hub's address, its certificate and those of the sites",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def parse(words: list[str]) -> tuple[str, Given]:
    """The command, and the options that were set. `words` is among them, for a launcher to pass on."""
    name = _command(words[:1])
    options, operands = COMMANDS[name].options, COMMANDS[name].operands
    found, unknown = _flags(name).parse_known_intermixed_args(_attach_negatives(words[1:]))
    if unknown:
        stray = unknown[0].partition("=")[0]
        nearest = suggestion(flag(stray.lstrip("-")), map(flag, options))
        raise InputError(f"torchadmm {name} does not take {stray}.{nearest or f' See torchadmm {name} --help.'}")
    parsers: dict[str, values.Parse] = {key: values.path if key in _PATHS else values.paths for key in operands}
    parsers |= {key: option.parse for key, option in options.items()}
    given: Given = {}
    for key, value in vars(found).items():
        if value is not None and value != []:
            value = ",".join(value) if parsers[key] is values.names else value
            given[key] = parsers[key](flag(key) if key in options else key.upper(), value)
    if "config" in given:
        keys = {key: parse for key, parse in parsers.items() if key not in ("config", "model")}
        given = _overruled(read_config(given["config"], keys), given)
    if "data" in operands and not given.get("data"):
        raise InputError(f"no data file was given. See torchadmm {name} --help.")
    return name, given | {"words": words}


def _overruled(configured: Given, flags: Given) -> Given:
    """Flags win, also where --alpha and --cv are two ways to set one thing."""
    beaten = ("alpha",) if "cv" in flags else ("cv", "alphas", "random_state") if "alpha" in flags else ()
    return {key: value for key, value in configured.items() if key not in beaten} | flags


def _command(first: list[str]) -> str:
    summaries = "\n".join(f"  {name:10}{command.summary}" for name, command in COMMANDS.items())
    parser = _Parser(
        prog="torchadmm",
        usage="torchadmm COMMAND [--help] ...",
        description=f"Fit sharded data by distributed ADMM, to a certified optimum.\n\ncommands:\n{summaries}",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"torchadmm {__version__}")
    parser.parse_known_args(first)
    if not first:
        parser.error(f"name a command: {', '.join(COMMANDS)}")
    require_choice("the command", first[0], COMMANDS)
    return first[0]


def _flags(name: str) -> _Parser:
    command = COMMANDS[name]
    operands = " ".join(command.operands).upper().replace("DATA", "DATA...")
    parser = _Parser(
        prog=f"torchadmm {name}",
        usage=" ".join(filter(None, ["torchadmm", name, operands, "[options]"])),
        description=f"{command.summary[0].upper()}{command.summary[1:]}.",
    )
    for key in command.operands:
        if key in _PATHS:
            parser.add_argument(key, metavar=key.upper(), help=_PATHS[key])
    if "data" in command.operands:
        kinds = "LIBSVM, CSV, TSV, JSON Lines, Parquet or NumPy files, folders, globs or URLs; {rank} is each rank"
        parser.add_argument("data", metavar="DATA", nargs="*", default=[], help=kinds)
    for title, options in command.sections.items():
        section = parser.add_argument_group(title)
        for key, option in options.items():
            if option.parse is values.switch:
                section.add_argument(flag(key), action=argparse.BooleanOptionalAction, help=option.help)
            else:
                action = "append" if option.parse is values.names else "store"
                section.add_argument(flag(key), action=action, metavar=option.metavar, help=option.help)
    return parser


def _attach_negatives(words: list[str]) -> list[str]:
    """argparse takes a value such as -1e-3 or -1:1 for a flag, unless "=" ties it to its own."""
    tied: list[str] = []
    for word in words:
        if tied and re.fullmatch(r"--[\w-]+", tied[-1]) and re.match(r"-([\d.]|inf)", word):
            tied[-1] += f"={word}"
        else:
            tied.append(word)
    return tied
