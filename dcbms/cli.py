"""The command line: its arguments, its display of progress, and its exit status.

What the commands do is in commands.py. That is imported only once a command runs, so that --help
and a mistyped flag need none of the heavy libraries.
"""

import argparse
import json
import logging
import os
import re
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import groupby
from typing import Any, NamedTuple, NoReturn

from dcbms import __version__, progress
from dcbms.command_settings import HOW_TO_READ, OF_EVALUATE, OF_UPDATE, REFITTABLE
from dcbms.errors import DcbmsError, QualityGateError, SettingsError
from dcbms.settings import Settings, group_of, has_default
from dcbms.termination import Terminated, interrupt_on_sigterm
from dcbms.text import nearest, printable


class _Command(NamedTuple):
    """What --help says of a command, and the settings that it takes as flags."""

    usage: str
    purpose: str
    settings: Iterable[str] = ()


_COMMANDS = {
    "fit": _Command(
        "INPUT... --target COLUMN --output DIR",
        "Select the terms that explain a column.",
        Settings.model_fields,
    ),
    "predict": _Command(
        "MODEL INPUT... --output DIR", "Add predictions and intervals to a table.", HOW_TO_READ
    ),
    "evaluate": _Command(
        "MODEL INPUT...", "Score a fit on a table that has the target.", OF_EVALUATE
    ),
    "show": _Command("MODEL", "Print the summary of a stored fit."),
    "update": _Command(
        "MODEL INPUT... --output DIR", "Add the files that a fit has not seen.", OF_UPDATE
    ),
    "refit": _Command(
        "MODEL --output DIR", "Select again from a fit's moments, without the data.", REFITTABLE
    ),
    "simulate": _Command("--output DIR", "Write a table with a known truth."),
}
_LIST_SETTINGS = (
    "features",
    "exclude",
    "categorical",
    "always",
    "shrink",
    "absorb",
    "cluster_by",
    "na_values",
)
_MAPPING_SETTINGS = ("baseline", "beta0", "sigma0")
_QUOTED_ITEM = re.compile(r'"(?P<inside>(?:[^"]|"")*)"?(?P<after>[^,]*)')
_SIMULATION_FLAGS = {
    "rows": (int, "Rows in all (5000)."),
    "features": (int, "Standard normal columns x1, x2, ... (10)."),
    "true_terms": (int, "How many of them, evenly spaced, explain y (3)."),
    "correlation": (float, "Between neighbouring columns (0)."),
    "outliers": (int, "Rows with the largest |y| that are pushed further out (0)."),
    "magnitude": (float, "How far they are pushed (10000)."),
    "files": (int, "The fewest Parquet files to write (1)."),
    "family": (str, "The distribution of y, as for `dcbms fit` (gaussian)."),
    "seed": (int, "Fixes the table (0)."),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that `arguments` or else `sys.argv` name, and return its exit status."""
    words = sys.argv[1:] if arguments is None else arguments
    as_json = "--json" in words  # known even if the other words cannot be parsed
    # spark-submit joins standard error to standard output, where it would spoil the JSON.
    only_json = as_json and "PYSPARK_GATEWAY_PORT" in os.environ

    def fail(status: int, code: str, message: str, batches: Sequence[str] = ()) -> int:
        if as_json:
            print(json.dumps(_outcome(status, code, message, batches)), flush=True)
        if status in (2, 3) and not only_json:
            print(f"dcbms: {printable(message)}", file=sys.stderr)
        return status

    try:
        with interrupt_on_sigterm():
            _run_and_print(words, silent=only_json)
    except DcbmsError as error:
        status = 3 if isinstance(error, QualityGateError) else 2
        return fail(status, error.code, str(error), error.batches)
    except MemoryError:
        advice = "Out of memory. Use fewer `features`, `subsets` or `max_levels`."
        return fail(2, "out-of-memory", advice)
    except BrokenPipeError:  # the reader, such as `head`, has what it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return fail(130, "interrupted", "The job was interrupted.")
    except Terminated:
        return fail(143, "terminated", "The job was terminated.")
    except Exception as error:
        fail(1, "bug", f"dcbms has a bug: {type(error).__name__}. Report it with the traceback.")
        raise
    return 0


def _outcome(status: int, code: str, message: str, batches: Sequence[str]) -> dict[str, Any]:
    """Return what --json prints on every exit."""
    return {"status": status, "code": code, "message": message, "batches": list(batches)}


def _run_and_print(words: Sequence[str], *, silent: bool) -> None:
    command, arguments = _parse_arguments(words)
    as_json = arguments.pop("json", False)
    quiet = arguments.pop("quiet", False) or silent

    from dcbms import commands

    with _show_progress(quiet):
        result = commands.run(command, arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    if as_json:
        message = " ".join(result.summary.get("serious", ()))
        print(json.dumps(result.summary | _outcome(0, result.code, message, result.batches)))
    else:
        result.show()
    sys.stdout.flush()


# Arguments


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, like every other error that the user can mend."""

    def error(self, message: str) -> NoReturn:
        raise SettingsError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def _parse_arguments(words: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """Return the command and, by name, only those arguments that were given."""
    top_parser, parsers = _build_parsers()
    command = words[0] if words else ""
    if command not in parsers:
        if command and not command.startswith("-"):
            raise SettingsError(
                f"{command!r} is not a command.{nearest(command, parsers)} See `dcbms --help`."
            )
        top_parser.parse_args(words or ["--help"])  # prints the help or the version, or raises

    parser = parsers[command]
    arguments, unknown = parser.parse_known_intermixed_args(words[1:])
    if unknown:
        flags = [word for word in unknown if word.startswith("-")]
        word = flags[0] if flags else unknown[0]
        name, _, _ = word.partition("=")
        hint = nearest(name, parser._option_string_actions)
        raise SettingsError(f"`dcbms {command}` does not take {name!r}.{hint}")
    return command, vars(arguments)


def _build_parsers() -> tuple[_Parser, dict[str, _Parser]]:
    """Build the parser of `dcbms` itself, and that of each command."""
    top_parser = _Parser(
        prog="dcbms",
        description="Robust Bayesian model selection for very large regressions.",
        epilog="Exit status: 0 done; 2 you can mend it; 3 a quality gate failed; 1 a bug.",
    )
    top_parser.add_argument("--version", action="version", version=f"dcbms {__version__}")
    subparsers = top_parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parsers = {}
    for name, command in _COMMANDS.items():
        parser = subparsers.add_parser(
            name,
            help=command.purpose,
            description=command.purpose,
            usage=f"dcbms {name} {command.usage} [options]",
            argument_default=argparse.SUPPRESS,  # so that no default overrides a job file
            allow_abbrev=False,
        )
        _add_common_arguments(parser, name)
        _add_settings(parser, command.settings)
        parsers[name] = parser

    predict = parsers["predict"]
    predict.add_argument("--level", type=float, help="The intervals' coverage. Default: 0.95.")
    predict.add_argument("--prefix", help="Goes before the names of the new columns.")
    for parser in predict, parsers["evaluate"]:
        parser.add_argument(
            "--unknown",
            choices=("null", "average"),
            help="What a row with a missing value or an unseen level gets. Default: null.",
        )
    parsers["evaluate"].add_argument(
        "--by", type=_split_list, action="extend", metavar="A,B", help="Columns to group rows by."
    )
    parsers["show"].add_argument("--all", action="store_true", help="List every term and level.")
    for name, (kind, text) in _SIMULATION_FLAGS.items():
        metavar = "NAME" if kind is str else "N"
        parsers["simulate"].add_argument(_flag_for(name), type=kind, metavar=metavar, help=text)
    return top_parser, parsers


def _add_common_arguments(parser: _Parser, name: str) -> None:
    """Add the arguments that several commands take, as far as the command `name` does."""
    command = _COMMANDS[name]
    if "MODEL" in command.usage:
        parser.add_argument(
            "model", metavar="MODEL", help="The folder of a stored fit, or of dated ones."
        )
    if "INPUT" in command.usage:
        parser.add_argument(
            "input", metavar="INPUT", nargs="*", help="Parquet or CSV files, folders or globs."
        )
    if "--output" in command.usage:
        text = "The folder to write."
        if name == "predict":
            text = "The folder to write, or a file whose name ends in .csv."
        parser.add_argument("--output", metavar="DIR", help=text)
        parser.add_argument(
            "--overwrite", action="store_true", help="Replace an earlier output of dcbms's."
        )
    if command.settings:
        parser.add_argument(
            "--config", metavar="FILE", help="A job file (TOML). The command line overrides it."
        )
        parser.add_argument(
            "--var", metavar="NAME=VALUE", action="append", help="Fills ${NAME} in the job file."
        )
    parser.add_argument("--json", action="store_true", help="Print the result as JSON.")
    parser.add_argument("--quiet", action="store_true", help="Print no progress.")


def _add_settings(parser: _Parser, names: Iterable[str]) -> None:
    """Add a flag for each setting. Values stay text, for `Settings` to convert and check."""
    for heading, names_in_group in groupby(names, group_of):
        group = parser.add_argument_group(heading)
        for name in names_in_group:
            field = Settings.model_fields[name]
            text = str(field.description)
            if has_default(name):
                text += f" Default: {field.default}."
            text = text.replace("%", "%%")  # argparse formats it

            flag = _flag_for(name)
            if field.annotation is bool:
                group.add_argument(flag, action=argparse.BooleanOptionalAction, help=text)
            elif name in _LIST_SETTINGS:
                group.add_argument(
                    flag, type=_split_list, action="extend", metavar="A,B", help=text
                )
            elif name in _MAPPING_SETTINGS:
                group.add_argument(flag, type=_split_mapping, metavar="VALUE", help=text)
            else:
                group.add_argument(flag, metavar="VALUE", help=text)


def _flag_for(name: str) -> str:
    return "--" + name.replace("_", "-")


def _split_list(text: str) -> list[str]:
    """Split on commas outside parentheses. An item may also go in double quotes, as in CSV."""
    text = re.sub("[\r\n]", " ", text) + ","
    ends = _find_item_ends(text)
    items, start = [], 0
    while start < len(text):
        if text[start] == " ":
            start += 1
            continue
        quoted = _QUOTED_ITEM.match(text, start, len(text) - 1)
        if quoted:
            end = quoted.end()
            item = quoted["inside"].replace('""', '"') + quoted["after"]
        else:
            end = ends[start] or text.index(",", start)
            item = text[start:end]
        if item:
            items.append(item)
        start = end + 1
    return items


def _find_item_ends(text: str) -> list[int | None]:
    """Find the next comma outside parentheses from each place, or None if one is never closed."""
    ends: list[int | None] = [None] * (len(text) + 1)
    closing: list[int] = []
    for place, char in reversed(list(enumerate(text))):
        if char == ",":
            ends[place] = place
        elif char != "(":
            ends[place] = ends[place + 1]
        elif closing:
            ends[place] = ends[closing.pop()]
        if char == ")":
            closing.append(place)
    return ends


def _split_mapping(text: str) -> dict[str, str] | str:
    """Read `a=1,b=2` as a dict. Text without `=` is one value for every column, and stays text."""
    if "=" not in text:
        return text
    mapping = {}
    for item in _split_list(text):
        column, _, value = item.partition("=")
        mapping[column] = value
    return mapping


# Progress


class _LineHandler(logging.Handler):
    """Prints each stage and each warning as a plain line with the time, as suits a log file."""

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(record.getMessage())
        if record.levelno >= logging.WARNING:
            text = f"Warning: {text}"
        print(time.strftime("%Y-%m-%d %H:%M:%S"), text, file=sys.stderr, flush=True)


class _BarHandler(logging.Handler):
    """Shows the current stage as a progress bar on a terminal, and prints warnings above it."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        super().__init__()
        self.bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TimeElapsedColumn(),
            # A descriptor of its own, since standard error is diverted while Java starts.
            console=Console(file=os.fdopen(os.dup(2), "w")),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self.stage = self.bar.add_task("", total=None)

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(record.getMessage())
        if record.levelno >= logging.WARNING:
            self.bar.console.print(f"Warning: {text}", markup=False, highlight=False, emoji=False)
        else:
            self.bar.remove_task(self.stage)
            self.stage = self.bar.add_task(text, total=None)

    def show_share(self, share: float) -> None:
        """Fill the bar to this share, but never quite, since a full bar stops its clock."""
        self.bar.update(self.stage, total=1, completed=min(share, 0.999))


@contextmanager
def _show_progress(quiet: bool) -> Iterator[None]:
    """Show stages and warnings on standard error while a command runs; if `quiet`, no stages."""
    with ExitStack() as cleanup:
        handler: logging.Handler = _LineHandler()
        listener = None
        if sys.stderr.isatty() and not quiet:
            handler = _BarHandler()
            listener = handler.show_share
            cleanup.enter_context(handler.bar)
        progress.log.addHandler(handler)
        progress.log.setLevel(logging.WARNING if quiet else logging.INFO)
        token = progress.listener.set(listener)
        try:
            yield
        finally:
            progress.listener.reset(token)
            progress.log.removeHandler(handler)
            progress.log.setLevel(logging.NOTSET)
