"""Job files: settings in TOML, with variables."""

import codecs
import re
import tomllib
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

from dcbms.errors import DcbmsError
from dcbms.progress import log
from dcbms.settings import HOW_TO_READ, Settings, require_known
from dcbms.text import nearest

JOB_KEYS = ("input", "output", "overwrite")
_TABLE_KEYS = ("input", "table", "sql")
_SAFE_IN_SQL = re.compile(r"[\w.:+/-]*( \d\d:[\d:.]*)?")


def keys_for_predict(job: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Of a fit's job file, what says how to read a table. Its `output` is the fit, and never used.

    Its choice of rows holds too, unless the command line has `given` another table.
    """
    if job.keys() <= {*HOW_TO_READ, *JOB_KEYS}:  # a job file of predict's own
        return job
    kept = {*HOW_TO_READ, "input"}
    if any(map(given.get, _TABLE_KEYS)):
        kept -= {*_TABLE_KEYS, "where"}
        if "where" in job and "where" not in given:
            log.warning(
                "The job file's `where` chose the rows of the fit, and is not applied to this"
                " table. Pass --where to predict only some rows."
            )
    return {key: value for key, value in job.items() if key in kept}


def read_job(
    content: bytes,
    name: str,
    variables: Mapping[str, str],
    choose: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> dict[str, Any]:
    """The keys that `choose` keeps, with each `${variable}` in their strings filled in."""
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        job = tomllib.loads(
            re.sub("\r\n?", "\n", content.decode("utf-16" if utf16 else "utf-8-sig"))
        )
    except UnicodeDecodeError:
        raise DcbmsError(f"The job file {name!r} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise DcbmsError(f"The job file {name!r} is not valid TOML: {error}.") from None
    require_known(
        job, [*Settings.model_fields, *JOB_KEYS], f"a key that the job file {name!r} may have"
    )
    today = datetime.now(UTC).date()
    known = {"today": str(today), "yesterday": str(today - timedelta(days=1)), **variables}
    job = {key: _filled(key, value, known) for key, value in choose(job).items()}
    inputs = job.get("input", [])
    job["input"] = inputs if isinstance(inputs, list) else [inputs]
    if not all(isinstance(path, str) for path in [*job["input"], job.get("output", "")]):
        raise DcbmsError(f"`input` and `output` in the job file {name!r} must be paths in quotes.")
    if not isinstance(job.get("overwrite", False), bool):
        raise DcbmsError(f"`overwrite` in the job file {name!r} must be true or false.")
    return job


def _filled(key: str, value: Any, variables: Mapping[str, str]) -> Any:
    def lookup(found: re.Match[str]) -> str:
        name = found[1]
        if name not in variables:
            raise DcbmsError(
                f"The job file uses ${{{name}}}, which has no value. Pass --var {name}=VALUE."
                + nearest(name, variables)
            )
        text = variables[name]
        if key in ("where", "sql") and (not _SAFE_IN_SQL.fullmatch(text) or "--" in text):
            raise DcbmsError(
                f"The variable {name} is {text!r}, which could change the meaning of `{key}`. In"
                " SQL a variable must be one word, number, date or time."
            )
        return text

    if isinstance(value, list):
        return [_filled(key, item, variables) for item in value]
    if isinstance(value, dict):
        return {name: _filled(key, item, variables) for name, item in value.items()}
    return re.sub(r"\$\{(\w+)\}", lookup, value) if isinstance(value, str) else value
