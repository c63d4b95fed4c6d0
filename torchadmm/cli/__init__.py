"""The `torchadmm` command. Nothing heavy is imported until the flags are known to be good."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from torchadmm.cli import console, startup
from torchadmm.cli.console import Exit
from torchadmm.cli.parser import parse
from torchadmm.errors import PeerError


def program() -> int:
    """`main`, in a process that is there for nothing else."""
    with startup.own_process():
        return main()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # whatever the locale, a label must not end the output
        sys.stdout.reconfigure(encoding=sys.stdout.encoding if sys.stdout.isatty() else "utf-8", errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: console.tell("warning", message)
            command, given = parse(sys.argv[1:] if argv is None else list(argv))
            code = import_module(f"{__name__}.{command}").run(given)
            sys.stdout.flush()
            return code
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.BROKEN_PIPE
    except KeyboardInterrupt:
        return console.interrupted()
    except ValueError as error:  # an InputError, or scikit-learn's verdict on the data
        console.complain_once(error)
        return Exit.BAD_INPUT
    except (PeerError, OSError, MemoryError) as error:
        console.say("error", f"out of memory. {error}" if isinstance(error, MemoryError) else error)
        return Exit.FAILURE
