"""The `pseudolik` command. Results go to standard output, and everything else to standard error."""

import os
import re
import sys
import warnings
from collections.abc import Sequence

from pseudolik.cli.parser import DATA_OPTIONS, FIT_OPTIONS, build_parser

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130


def _with_flags(message: object) -> str:
    """Messages name the API's keywords; here the user typed flags."""
    names = "|".join((*DATA_OPTIONS, *FIT_OPTIONS, "sender", "receiver", "dyads"))

    def flag(match: re.Match[str]) -> str:
        return f"--{match[1].replace('_', '-')}{' ' * bool(match[2])}"

    return re.sub(rf"(?<![\w'])({names})=(?=(['\w\-])?)", flag, str(message))


def _report(kind: str, message: object) -> None:
    print(f"pseudolik: {kind}: {_with_flags(message)}", file=sys.stderr)


def _run(argv: Sequence[str] | None) -> int:
    arguments = build_parser().parse_args(argv)
    from data_prep.errors import ConvergenceError, PseudolikError
    from pseudolik.cli import commands

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            converged = getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
    except PseudolikError as error:
        _report("error", error)
        return NOT_CONVERGED if isinstance(error, ConvergenceError) else BAD_INPUT
    except MemoryError:
        _report("error", "The machine ran out of memory. Use fewer actors, blocks or terms.")
        return BAD_INPUT
    return 0 if converged else NOT_CONVERGED


def main(argv: Sequence[str] | None = None) -> int:
    # A file or a pipe gets UTF-8, whatever the locale's code page can hold.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    try:
        return _run(argv)
    except KeyboardInterrupt:
        print("pseudolik: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as after `| head`. Python would otherwise complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
