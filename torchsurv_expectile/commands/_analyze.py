"""``analyze`` and its flags: fit a table, print the result, and write the fitted folder."""

import argparse
import json
import re
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import Field
from pathlib import Path
from types import UnionType
from typing import Any, Literal, NamedTuple, NoReturn, Union, get_args, get_origin

import yaml

from .._errors import FitWarning, InputError, nearest, notes_among
from .._listed import MaybeList, separated
from ..options._fits import LinearOptions
from ..options._tables import Format, Loading, Roles, RowValues, Running
from ..text._layout import print_with_notes
from . import COMMANDS, PROGRAM, default_output, written

_OPTION = re.compile("--[A-Za-z]")
_HIDDEN = "\0"  # no argument can hold it


def analyze(args: Sequence[str]) -> None:
    options = parse(args)  # first, so that the help and a mistake need not wait for torch
    from ..fitting._analyze import analyze
    from ..models._fit import result_of
    from ..text._summary import said_in_text

    output = Path(options.pop("output", None) or default_output(options["table"])).expanduser()
    has_bars = options.pop("progress", False) or sys.stderr.isatty()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        fit = analyze(**options, output=output, progress=has_bars)
    print_with_notes(str(fit), notes_among(caught), said_in_text(result_of(fit)))
    print(written(output))


def _number_or_word(text: str) -> float | str | None:
    try:
        return float(text)
    except ValueError:
        return None if text in ("null", "none", "None") else text


def _horizon(text: str) -> float | str | None:
    value = _number_or_word(text)
    if isinstance(value, str) and value != "auto":
        raise argparse.ArgumentTypeError(f"expected a time or auto; got {text!r}")
    return value


def _truth(text: str) -> bool:
    if text.casefold() not in ("true", "false", "yes", "no"):
        raise argparse.ArgumentTypeError(f"expected true or false; got {text!r}")
    return text.casefold() in ("true", "yes")


def _parts(text: str) -> list[str]:
    """From `a,b` or `[a, b]`. A name that has a comma may be quoted inside the brackets."""
    if re.fullmatch(r"\[.*\]", text):
        try:
            return [str(word) for word in yaml.load(text, yaml.BaseLoader)]
        except (yaml.YAMLError, RecursionError):
            return [text]
    return [word.strip() for word in text.split(",") if word.strip()]


def _words(tokens: Sequence[str]) -> list[str]:
    """Each token is a word, or a list unless the table shows it to be a word."""
    if len(tokens) > 1 and re.fullmatch(r"\[[^]]*\]", " ".join(tokens)):  # the shell split [a, b]
        tokens = [" ".join(tokens)]
    return [
        token if _parts(token) == [token] else MaybeList(token, _parts(token)) for token in tokens
    ]


def _markers(tokens: Sequence[str]) -> list[str]:
    """Brackets may be a list's or a marker's own. A marker is found with or without them."""
    markers: list[str] = []
    for token in tokens:
        parts = [word.strip(' []"') for word in token.split(",")]
        markers += parts if len(parts) == 1 else [MaybeList(token, parts)]
    return markers


def _always_split(tokens: Sequence[str]) -> list[str]:
    return separated(_words(tokens), lambda word: False)


def _levels(tokens: Sequence[str]) -> Any:
    levels = [_number_or_word(word) for word in _always_split(tokens)]
    return levels[0] if len(levels) == 1 else levels


def _new_names(tokens: Sequence[str]) -> list[str]:
    """No table can tell here, so only a lone argument, or one that ends in a comma, is split."""
    if len(tokens) == 1 or any(token.endswith(",") for token in tokens):
        return _always_split(tokens)
    return list(tokens)


def _spread(tokens: Sequence[str]) -> Any:
    words = _always_split(tokens)
    if words == ["auto"]:
        return "auto"
    if words in (["none"], ["null"]):
        return None
    return _words(tokens)


def _references(tokens: Sequence[str]) -> dict[str, str]:
    """From `a=1 b=2`, `a=1,b=2` or `{a: 1, b: 2}`. A comma splits only between two pairs."""
    words: list[str] = []
    for token in tokens:
        if token[:1] in "{[" or token.count("]") > token.count("[") or token.endswith("}"):
            token = token.strip("{}[]")
        first, *others = re.split(",(?=[^,]*(?:=|: ))", token.removesuffix(","))
        words.append(first)
        for piece in others:
            if re.search("=|: ", words[-1]):
                words.append(piece)
            else:  # the comma is in the column's name
                words[-1] += f",{piece}"
    pairs = [re.split("=|: ", word, maxsplit=1) for word in words]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"--reference and --where take column=value; got {' '.join(tokens)!r}.")
    return {column.strip(): level.strip() for column, level in pairs}


class Flag(NamedTuple):
    metavar: str
    help: str
    read: Callable[[Any], Any] = str
    several: bool = False
    default: Any = None


# Any other option is read as its type says.
_OWN_SPELLING = {
    "tau": _levels,
    "spread": _spread,
    "na_values": _markers,
    "column_names": _new_names,
}
_OWN_DEFAULTS = {"censoring": "model", "lam": 0, "device": "cpu"}


def _flag(field: Field[Any], help: str) -> Flag:
    """The flag of an option, with the first sentence of its help."""
    name, annotation = field.name, field.type
    types = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else [annotation]
    kinds = {get_origin(kind) or kind for kind in types}
    default = _OWN_DEFAULTS.get(name, field.default)
    flag = Flag("NAME", re.split(r"(?<=\.) ", help)[0], default=default)
    if kinds & {list, Sequence}:
        flag = flag._replace(read=_OWN_SPELLING.get(name, _words), several=True)
    elif Mapping in kinds:
        flag = flag._replace(read=_references, several=True)
    elif name == "horizon":
        flag = flag._replace(read=_horizon)
    elif Literal in kinds:
        flag = flag._replace(metavar="HOW", read=str if len(types) == 1 else _number_or_word)
    elif str not in kinds and bool in kinds:
        flag = flag._replace(metavar="", read=_truth)
    elif str not in kinds:
        flag = flag._replace(metavar="N", read=int if int in kinds else float)
    return flag._replace(metavar=field.metadata.get("metavar") or flag.metavar)


FLAGS = {
    field.name: _flag(field, kind.helps()[field.name])
    for kind in (Roles, RowValues, LinearOptions, Loading, Running, Format)
    for field in kind.declared()
} | {
    "output": Flag("FOLDER", "For the model and its report, by default runs/<table>."),
    "overwrite": Flag("", "Replace an earlier fit there.", _truth),
}
# The short help shows these.
_COMMON = (
    *("time", "event", "event_values", "id", "features", "formula", "treatment", "tau", "lam"),
    *("horizon", "cross_validate", "output", "progress", "overwrite"),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if unknown := re.search(r"unrecognized arguments:.*?--([\w.-]+)", message):
            name = unknown[1].split(".")[-1]
            raise InputError(f"analyze has no option --{unknown[1]}. {nearest(name, [*FLAGS])}")
        raise InputError(f"{message}. See {PROGRAM} analyze --help.")


def _help(flags: dict[str, Flag]) -> str:
    shown = {}
    for name, flag in flags.items():
        ellipsis = " ..." if flag.several else ""
        says_default = flags is FLAGS and isinstance(flag.default, str | int | float)
        default = f" [{flag.default}]".lower() if says_default and flag.default is not False else ""
        shown[f"--{name} {flag.metavar}{ellipsis}"] = flag.help + default
    width = max(map(len, shown)) + 2
    lines = "".join(f"  {name:<{width}}{text}\n" for name, text in shown.items())
    more = (
        "\nDefaults are in brackets. To turn a switch off, follow it with false.\n"
        if flags is FLAGS
        else "\n--help-all lists the other options, such as --censoring and --cluster.\n"
    )
    return (
        f"usage: {PROGRAM} analyze TABLE [options]\n\n{COMMANDS['analyze']}\n"
        "TABLE is a file with one row for each subject. "
        f"By default tau is 0.5 and lam is 0.\n\n{lines}{more}"
    )


def _with_dashes_hidden(args: Sequence[str]) -> list[str]:
    """argparse would take a listed value such as ``--`` or ``-9,-8`` for an option, or drop it."""
    shown: list[str] = []
    takes_several = False
    for place, arg in enumerate(args):
        if _OPTION.match(arg):
            name, equals, value = arg.partition("=")
            flag = FLAGS.get(name[2:].replace("-", "_"))
            is_list = flag is not None and flag.several
            shown.append(f"{name}={_HIDDEN}{value}" if is_list and equals else arg)
            takes_several = is_list and not equals
            continue
        # In "--features a b -- table.csv", the dashes end the list.
        ends_list = arg == "--" and place == len(args) - 2 and _OPTION.match(args[0])
        if ends_list and not _OPTION.match(args[-1]):
            takes_several = False
        shown.append(_HIDDEN + arg if takes_several and arg.startswith("-") else arg)
    return shown


def as_config_values(args: Sequence[str]) -> list[str]:
    """The other commands' arguments, where lists and pairs may be spelt as for ``analyze``.

    So ``--data.where site=A`` and ``--model.tau 0.2 0.5`` become the JSON that their parser takes.
    """
    rest, settled = list(args), []
    pairs: dict[str, dict[str, str]] = {}
    while rest:
        arg = rest.pop(0)
        option, has_value, value = arg.partition("=")
        named = re.fullmatch(r"--(?:data|model)\.(?:init_args\.)?(\w+)", option)
        flag = FLAGS.get(named[1]) if named else None
        if flag is None or not flag.several:
            settled.append(arg)
            continue
        tokens = [value] if has_value else []
        while rest and not has_value and not re.match("--|-[A-Za-z]$", rest[0]):
            tokens.append(rest.pop(0))
        if flag.read is _references and tokens and "=" in tokens[0] and tokens[0][0] != "{":
            pairs[option] = pairs.get(option, {}) | _references(tokens)
            settled += [option, json.dumps(pairs[option])]
        elif len(tokens) > 1:
            settled += [option, json.dumps(separated(flag.read(tokens), lambda word: False))]
        else:
            settled += [arg] if has_value else [arg, *tokens]
    return settled


def parse(args: Sequence[str]) -> dict[str, Any]:
    """The table and the options that were given."""
    if {"-h", "--help", "--help-all"}.intersection(args):
        print(_help(FLAGS if "--help-all" in args else {n: FLAGS[n] for n in _COMMON}), end="")
        raise SystemExit(0)
    parser = _Parser(add_help=False, allow_abbrev=False, argument_default=argparse.SUPPRESS)
    parser.add_argument("table")
    for name, flag in FLAGS.items():
        spellings = dict.fromkeys([f"--{name}", f"--{name.replace('_', '-')}"])
        if flag.several:
            parser.add_argument(*spellings, nargs="+", action="extend")
        elif flag.metavar:
            parser.add_argument(*spellings, type=flag.read)
        else:
            parser.add_argument(*spellings, type=flag.read, nargs="?", const=True)
    given = vars(parser.parse_args(_with_dashes_hidden(args)))
    for name, tokens in given.items():
        if name in FLAGS and FLAGS[name].several:
            given[name] = FLAGS[name].read([token.removeprefix(_HIDDEN) for token in tokens])
    return given
