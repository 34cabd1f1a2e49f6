"""The command line. It picks the subcommand, and turns errors into messages."""

import os
import sys
import warnings
from collections.abc import Sequence

from ._errors import FitWarning, InputError
from ._signals import stopping_on_sigterm
from ._version import __version__
from .commands import COMMANDS, PROGRAM
from .commands._analyze import analyze, as_config_values
from .commands._fit_help import short_help
from .text._layout import print_notes

__all__ = ["main"]
_LISTS = ("--times", "--within", "--quantiles")


def _help() -> str:
    commands = "".join(f"  {name:<14}{text}\n" for name, text in COMMANDS.items())
    return (
        f"usage: {PROGRAM} [--version] [--config FILE] <command> [options]\n\n"
        f"Survival regression with expectiles.\n\ncommands:\n{commands}\n"
        f"Each command explains its options: {PROGRAM} analyze --help"
    )


def _with_dashes_quoted(args: Sequence[str]) -> list[str]:
    """argparse drops a value of ``--``, which is a common marker of missing values."""
    quoted = []
    for before, arg in zip(["", *args], args, strict=False):
        is_marker = arg.endswith("na_values=--") or (arg == "--" and before.endswith("na_values"))
        quoted.append(f'{arg[:-2]}["--"]' if is_marker else arg)
    return quoted


def _with_numbers_listed(args: Sequence[str]) -> list[str]:
    """``--times 1 2`` and ``--times 1,2`` become ``--times [1,2]``, as for analyze."""
    rest, listed = list(args), []
    while rest:
        listed.append(rest.pop(0))
        numbers = []
        while listed[-1] in _LISTS and rest and rest[0][:1] in "0123456789.":
            numbers.append(rest.pop(0).strip(","))
        if numbers:
            listed.append(f"[{','.join(numbers)}]")
    return listed


def _run(args: Sequence[str]) -> None:
    if not args or args[0] in ("-h", "--help", "--version"):
        print(f"{PROGRAM} {__version__}" if "--version" in args[:1] else _help())
        raise SystemExit(0)
    if args[0] in ("analyze", "analyse"):
        analyze(args[1:])
    elif args[0] in ("predict", "test", "validate", "conformalize"):
        from .commands import _options

        options = _with_dashes_quoted(_with_numbers_listed(args[1:]))
        _options.run(args[0], as_config_values(options))
    elif args[0] == "fit" and {"-h", "--help"}.intersection(args):
        print(short_help())
        raise SystemExit(0)
    else:
        from .commands._lightning import run

        args = ["--help" if arg == "--help-all" else arg for arg in args]
        run(as_config_values(_with_dashes_quoted(args)))


def _input_error_behind(error: BaseException) -> InputError | None:
    """The error itself or one of its causes, since jsonargparse wraps them."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, InputError):
        cause = cause.__cause__
    return cause


def main(args: Sequence[str] | None = None) -> None:
    """Run the command line. Bad input exits with status 2, and a failed write with status 1."""
    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal lacks must not lose a fit
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings(), stopping_on_sigterm():
            warnings.simplefilter("ignore")
            warnings.simplefilter("default", FitWarning)
            warnings.showwarning = lambda message, *_: print_notes(message.args[:1], sys.stderr)
            _run(sys.argv[1:] if args is None else args)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        raise SystemExit(130) from None
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, ValueError) as error:
        cause = _input_error_behind(error)
        if cause is None and isinstance(error, ValueError):
            raise
        print(f"error: {cause or error}", file=sys.stderr)
        raise SystemExit(1 if cause is None else 2) from None
