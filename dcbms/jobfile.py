"""Job files, which hold a command's settings, input and output in TOML.

A file is read in two steps, `parse_job` and `fill_in_job`, so that a command can drop the keys that
it does not use before their variables need values. A string may hold `${name}`, which is `today`,
`yesterday` (both in UTC) or a name from --var.
"""

import codecs
import re
import tomllib
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

from dcbms.command_settings import HOW_TO_READ, OF_EVALUATE
from dcbms.errors import SettingsError
from dcbms.limits import LIMITS, require_within
from dcbms.progress import log
from dcbms.setting_sizes import items_within
from dcbms.settings import Settings, require_known
from dcbms.text import nearest

JOB_KEYS = ("input", "output", "overwrite")
"""What a job file may hold besides settings."""

_TABLE_KEYS = ("input", "table", "sql")
_VARIABLE = re.compile(r"\$\{(\w+)\}")
_SAFE_IN_SQL = re.compile(r"[\w.:+/-]*( \d\d:[\d:.]*)?")  # a word, a number, a date or a time
_TOML_TOKEN = re.compile(  # a string, a comment, or a mark of structure
    r'"{3}(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'{3}(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?"
    r"|#[^\n]*+|[\[\]{}.,=]",
    re.DOTALL,
)


def parse_job(content: bytes, file_name: str) -> dict[str, Any]:
    """Parse a job file, in UTF-8 or UTF-16 and with any line endings, and refuse unknown keys."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        raise SettingsError(
            f"The job file {file_name!r} is not UTF-8 text. Save it as UTF-8."
        ) from None
    text = re.sub("\r\n?", "\n", text)
    _require_plain_structure(text, f"The job file {file_name!r}")
    try:
        job = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"The job file {file_name!r} is not valid TOML: {error}.") from None
    except ValueError:  # from `int`, which refuses some thousands of digits
        raise SettingsError(
            f"A number in the job file {file_name!r} has more than {LIMITS.number_bits} binary"
            " digits, which is the limit."
        ) from None
    known = [*Settings.model_fields, *JOB_KEYS]
    require_known(job, known, f"a key that the job file {file_name!r} may have")
    return job


def _require_plain_structure(text: str, subject: str) -> None:
    """Refuse TOML that would take its parser too deep or too long. A dotted key nests tables."""
    brackets = dots = items = 0
    for token in _TOML_TOKEN.finditer(text):
        mark = token[0][0]
        if mark in "\"'#":
            continue
        brackets = max(brackets + (mark in "[{") - (mark in "]}"), 0)
        dots = dots + 1 if mark == "." else 0
        items += mark in "[{,="
        require_within(brackets + dots, LIMITS.nesting, subject, "levels of nesting")
        require_within(items, LIMITS.list_items, subject, "items")


def keys_for_other_rows(
    job: dict[str, Any], arguments: Mapping[str, Any], command: str
) -> dict[str, Any]:
    """Keep those keys of a fit's job file that the `command` predict or evaluate takes.

    Its `output` is the fit, and is never used. Its choice of rows holds, unless the `arguments` of
    the command line name another table.
    """
    settings = OF_EVALUATE if command == "evaluate" else HOW_TO_READ
    if job.keys() <= {*settings, *JOB_KEYS}:  # a job file of the command's own
        return job
    kept = {*settings, "input"}
    if any(arguments.get(key) for key in _TABLE_KEYS):
        kept -= {*_TABLE_KEYS, "where"}
        if "where" in job and "where" not in arguments:
            log.warning(
                "The job file's `where` chose the rows of the fit, and is not applied to this"
                " table. Pass --where to %s only some rows.",
                command,
            )
    return {key: value for key, value in job.items() if key in kept}


def fill_in_job(
    job: Mapping[str, Any], file_name: str, variables: Mapping[str, str]
) -> dict[str, Any]:
    """Replace each `${variable}` by its value, make `input` a list, and check the `JOB_KEYS`."""
    today = datetime.now(UTC).date()
    variables = {"today": str(today), "yesterday": str(today - timedelta(days=1)), **variables}
    _require_room_for_variables(job, f"The job file {file_name!r}", variables)
    filled = {key: _fill_in_value(key, value, variables) for key, value in job.items()}

    inputs = filled.get("input", [])
    filled["input"] = inputs if isinstance(inputs, list) else [inputs]
    paths = [*filled["input"], filled.get("output", "")]
    if not all(isinstance(path, str) for path in paths):
        raise SettingsError(
            f"`input` and `output` in the job file {file_name!r} must be paths in quotes."
        )
    if not isinstance(filled.get("overwrite", False), bool):
        raise SettingsError(f"`overwrite` in the job file {file_name!r} must be true or false.")
    return filled


def _require_room_for_variables(
    job: Mapping[str, Any], subject: str, variables: Mapping[str, str]
) -> None:
    """Refuse a job that its variables would make too long, before any is filled in."""
    texts = (item for item in items_within(job, subject) if isinstance(item, str))
    added = sum(len(variables.get(name, "")) for text in texts for name in _VARIABLE.findall(text))
    require_within(added, LIMITS.text_characters, subject, "characters from its variables")


def _fill_in_value(key: str, value: Any, variables: Mapping[str, str]) -> Any:
    """Replace the variables in every string of the value of `key`, however deep it lies."""
    if isinstance(value, list):
        return [_fill_in_value(key, item, variables) for item in value]
    if isinstance(value, dict):
        return {name: _fill_in_value(key, item, variables) for name, item in value.items()}
    if isinstance(value, str):
        return _VARIABLE.sub(lambda match: _look_up_variable(match[1], key, variables), value)
    return value


def _look_up_variable(name: str, key: str, variables: Mapping[str, str]) -> str:
    """Find a variable's value. Where `key` holds SQL, refuse one that could change its meaning."""
    if name not in variables:
        raise SettingsError(
            f"The job file uses ${{{name}}}, which has no value. Pass --var {name}=VALUE."
            + nearest(name, variables)
        )
    text = variables[name]
    if key in ("where", "sql") and (not _SAFE_IN_SQL.fullmatch(text) or "--" in text):
        raise SettingsError(
            f"The variable {name} is {text!r}, which could change the meaning of `{key}`. In"
            " SQL a variable must be one word, number, date or time."
        )
    return text
