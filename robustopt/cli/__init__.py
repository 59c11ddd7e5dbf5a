"""The `robustopt` command."""

import io
import os
import sys
import warnings
from typing import Any

from robustopt._files import naming
from robustopt.cli import arguments, audit, commands

__all__ = ["main"]

_FAILED = 1
_BAD_INPUT = 2
_PIPE_CLOSED = 141
#: Messages name the library's arguments. These are the same on the command line.
_OPTIONS = {
    "give h or coverage": "give --h or --coverage",
    "absorb= or a | in": "a | in",
    "intercept=False": "--no-intercept",
    "raise h well": "raise --h well",
    "time_limit=": "--time-limit ",
    "n_jobs=": "--jobs ",
    "use coverage=": "use --coverage",
    "Raise h or coverage": "Raise --h or --coverage",
    "add a penalty or bounds on the slopes, or list rows of each kind in keep": "or add --ridge A",
    ", or list rows of each kind in keep": "",
}


def _say(kind: str, message: Any) -> None:
    text = " ".join(str(message).split())
    from robustopt.models.registry import FLAGS

    own = (pair for flag in FLAGS.values() for pair in flag.words.items())
    for argument, option in [*own, *_OPTIONS.items()]:
        text = text.replace(argument, option)
    print(f"robustopt: {kind}: {text}", file=sys.stderr)


def _run(words: list[str] | None) -> int:
    try:
        options = arguments.parse(words)
    except SystemExit:  # after --help or --version
        return 0
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)  # type: ignore[assignment]
        return (audit.run if options.command == "audit" else getattr(commands, options.command))(
            options
        )


def _drop_output() -> None:
    """Python flushes standard output again as it exits, and would complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: list[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _run(argv)
        if sys.stdout is not None:
            with naming("standard output"):
                sys.stdout.flush()
        return status
    except BrokenPipeError:
        _drop_output()
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        print("robustopt: interrupted", file=sys.stderr)
        return commands.INTERRUPTED
    except ValueError as error:
        _say("error", error)
        return _BAD_INPUT
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        if error.filename == "standard output":
            _drop_output()
        return _BAD_INPUT
    except MemoryError:
        _say("error", "out of memory: use fewer rows or columns")
        return _FAILED
