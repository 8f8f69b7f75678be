"""The command line. Heavy libraries load only once a command runs."""

import argparse
import json
import logging
import os
import re
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from dcbms import __version__, progress
from dcbms.errors import DcbmsError, QualityGateError
from dcbms.settings import HOW_TO_READ, REFITTABLE, Settings, group_of
from dcbms.text import nearest, printable

_LISTS = ("features", "exclude", "categorical", "always", "cluster_by", "na_values")
_PAIRS = ("baseline", "beta0", "sigma0")
_SIMULATION = {
    "rows": (int, "Rows in all (5000)."),
    "features": (int, "Standard normal columns x1, x2, ... (10)."),
    "true_terms": (int, "How many of them, evenly spaced, explain y (3)."),
    "correlation": (float, "Between neighbouring columns (0)."),
    "outliers": (int, "Rows with the largest |y| that are pushed further out (0)."),
    "magnitude": (float, "How far they are pushed (10000)."),
    "files": (int, "The fewest Parquet files to write (1)."),
    "family": (str, "`gaussian`, `binomial` or `poisson`: the kind of y (gaussian)."),
    "seed": (int, "Fixes the table (0)."),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise DcbmsError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _items(text: str) -> list[str]:
    """Split on commas outside parentheses. An item may also go in double quotes, as in CSV."""
    rest, items = re.sub("[\r\n]", " ", text), []
    while rest := rest.lstrip(" "):
        if quoted := re.match(r'"((?:[^"]|"")*)"?([^,]*)', rest):
            item, end = quoted[1].replace('""', '"') + quoted[2], quoted.end()
        else:
            item = rest[: (end := _item_end(rest))]
        items.append(item)
        rest = rest[end + 1 :]
    return list(filter(None, items))


def _item_end(text: str) -> int:
    """The first comma outside parentheses, or the very first if one of them is never closed."""
    depth = 0
    for mark in re.finditer("[(),]", text + ","):
        if mark[0] == "," and not depth:
            return mark.start()
        depth = max(depth + (mark[0] == "(") - (mark[0] == ")"), 0)
    return (text + ",").index(",")


def _pairs(text: str) -> dict[str, str] | str:
    return dict(item.partition("=")[::2] for item in _items(text)) if "=" in text else text


def _add_settings(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    groups: dict[str, Any] = {}
    for name in names:
        field, title = Settings.model_fields[name], group_of(name)
        group = groups[title] = groups.get(title) or parser.add_argument_group(title)
        plain = field.is_required() or field.default in (None, (), {})
        text = f"{field.description}{'' if plain else f' Default: {field.default}.'}"
        text = text.replace("%", "%%")  # argparse formats it
        if field.annotation is bool:
            group.add_argument(_flag(name), action=argparse.BooleanOptionalAction, help=text)
        elif name in _LISTS:
            group.add_argument(_flag(name), type=_items, action="extend", metavar="A,B", help=text)
        else:
            group.add_argument(
                _flag(name), type=_pairs if name in _PAIRS else str, metavar="VALUE", help=text
            )


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    top = _Parser(
        prog="dcbms",
        description="Robust Bayesian model selection for very large linear regressions.",
        epilog="Exit status: 0 done; 2 you can mend it; 3 a quality gate failed; 1 a bug.",
    )
    top.add_argument("--version", action="version", version=f"dcbms {__version__}")
    subparsers = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {}
    for name, usage, purpose in (
        ("fit", "INPUT... --target COLUMN --output DIR", "Select the terms that explain a column."),
        ("predict", "MODEL INPUT... --output DIR", "Add predictions and intervals to a table."),
        ("show", "MODEL", "Print the summary of a stored fit."),
        ("update", "MODEL INPUT... --output DIR", "Add the files that a fit has not seen."),
        ("refit", "MODEL --output DIR", "Select again from a fit's moments, without the data."),
        ("simulate", "--output DIR", "Write a table with a known truth."),
    ):
        parser = commands[name] = subparsers.add_parser(
            name, help=purpose, description=purpose, usage=f"dcbms {name} {usage} [options]",
            argument_default=argparse.SUPPRESS, allow_abbrev=False,
        )  # fmt: skip
        if "MODEL" in usage:
            parser.add_argument("model", metavar="MODEL", help="The folder of a stored fit.")
        if "INPUT" in usage:
            parser.add_argument(
                "input", metavar="INPUT", nargs="*", help="Parquet or CSV files, folders or globs."
            )
        if name != "show":
            also = ", or a file whose name ends in .csv" * (name == "predict")
            parser.add_argument("--output", metavar="DIR", help=f"The folder to write{also}.")
            parser.add_argument(
                "--overwrite", action="store_true", help="Replace an earlier output of dcbms's."
            )
        if name not in ("show", "simulate"):
            parser.add_argument(
                "--config", metavar="FILE", help="A job file (TOML). The command line overrides it."
            )
            parser.add_argument(
                "--var",
                metavar="NAME=VALUE",
                action="append",
                help="Fills ${NAME} in the job file.",
            )
        parser.add_argument("--json", action="store_true", help="Print the result as JSON.")
        parser.add_argument("--quiet", action="store_true", help="Print no progress.")
    commands["predict"].add_argument(
        "--level", type=float, help="The intervals' coverage. Default: 0.95."
    )
    commands["show"].add_argument("--all", action="store_true", help="List every term and level.")
    commands["predict"].add_argument("--prefix", help="Goes before the names of the new columns.")
    for name, (kind, text) in _SIMULATION.items():
        commands["simulate"].add_argument(
            _flag(name), type=kind, metavar="NAME" if kind is str else "N", help=text
        )
    for name, names in (
        ("fit", Settings.model_fields),
        ("refit", REFITTABLE),
        ("predict", HOW_TO_READ),
        ("update", HOW_TO_READ),
    ):
        _add_settings(commands[name], names)
    return top, commands


def _parse(arguments: Sequence[str]) -> tuple[str, dict[str, Any]]:
    top, commands = _parsers()
    command = arguments[0] if arguments else ""
    if command not in commands:
        if command and not command.startswith("-"):
            raise DcbmsError(
                f"{command!r} is not a command.{nearest(command, commands)} See `dcbms --help`."
            )
        top.parse_args(arguments or ["--help"])
    given, unknown = commands[command].parse_known_intermixed_args(arguments[1:])
    if unknown:
        word = next((word for word in unknown if word.startswith("-")), unknown[0]).partition("=")[
            0
        ]
        hint = nearest(word, commands[command]._option_string_actions)
        raise DcbmsError(f"`dcbms {command}` does not take {word!r}.{hint}")
    return command, vars(given)


class _Lines(logging.Handler):
    """Stages go to a progress bar on a terminal, and become plain lines elsewhere."""

    def __init__(self, bar: Any) -> None:
        super().__init__()
        self.bar = bar
        self.task = bar and bar.add_task("", total=None)

    def emit(self, record: logging.LogRecord) -> None:
        text, stage = printable(record.getMessage()), record.levelno < logging.WARNING
        if self.bar and stage:
            self.bar.remove_task(self.task)
            self.task = self.bar.add_task(text, total=None)
        elif self.bar:
            self.bar.console.print(f"Warning: {text}", markup=False, highlight=False, emoji=False)
        else:
            stamp = time.strftime("%Y-%m-%d %H:%M:%S")
            print(stamp, text if stage else f"Warning: {text}", file=sys.stderr, flush=True)

    def report(self, share: float) -> None:
        self.bar.update(self.task, total=1, completed=min(share, 0.999))


@contextmanager
def _progress(quiet: bool) -> Iterator[None]:
    bar = None
    if sys.stderr.isatty() and not quiet:
        from rich import progress as bars
        from rich.console import Console

        columns = (
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TimeElapsedColumn(),
        )
        # A descriptor of its own, since standard error is diverted while Java starts.
        console = Console(file=os.fdopen(os.dup(2), "w"))
        bar = bars.Progress(
            *columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False
        )
        bar.start()
    handler = _Lines(bar)
    progress.log.addHandler(handler)
    progress.log.setLevel(logging.WARNING if quiet else logging.INFO)
    token = progress.listener.set(handler.report if bar else None)
    try:
        yield
    finally:
        progress.listener.reset(token)
        progress.log.removeHandler(handler)
        progress.log.setLevel(logging.NOTSET)
        if bar:
            bar.stop()


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        command, given = _parse(sys.argv[1:] if arguments is None else arguments)
        as_json = given.pop("json", False)
        # spark-submit joins standard error to standard output, where it would spoil the JSON.
        quiet = given.pop("quiet", False) or (as_json and "PYSPARK_GATEWAY_PORT" in os.environ)
        from dcbms import commands

        with _progress(quiet):
            result = commands.run(command, given)
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")
        if as_json:
            print(json.dumps(result.summary))
        else:
            result.show()
        sys.stdout.flush()
    except DcbmsError as error:
        print(f"dcbms: {printable(str(error))}", file=sys.stderr)
        return 3 if isinstance(error, QualityGateError) else 2
    except MemoryError:
        print(
            "dcbms: Out of memory. Use fewer `features`, `subsets` or `max_levels`.",
            file=sys.stderr,
        )
        return 2
    except BrokenPipeError:  # the reader, such as `head`, has what it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    return 0
