"""Writes what is derived from `Settings`: the tables of docs/settings.md, and the types in api.py.

Each file keeps its text up to a mark. To rewrite the rest: python tests/settings_page.py
"""

import json
from itertools import groupby
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin, get_type_hints

from dcbms.command_settings import REFITTABLE
from dcbms.settings import Label, Settings, group_of, has_default

ROOT = Path(__file__).parents[1]


def tables():
    """Write a Markdown table for each group of settings."""
    lines = []
    for group, names in groupby(Settings.model_fields, group_of):
        lines += ["", f"## {group}", "", "| setting | default | meaning |", "|---|---|---|"]
        for name in names:
            field = Settings.model_fields[name]
            if has_default(name):
                default = f"`{json.dumps(field.default)}`"
            else:
                default = "required" if field.is_required() else "unset"
            lines.append(f"| `{name}` | {default} | {field.description} |")
    return "\n".join(lines) + "\n"


def typed_dicts():
    """Write the TypedDicts of the keywords that `Fit.refit` and `fit` take."""
    only_of_fit = [name for name in Settings.model_fields if name not in ("target", *REFITTABLE)]
    lines = [
        "",
        "",
        "class RefitSettings(TypedDict, total=False):",
        '    """The keywords of `Fit.refit`."""',
        "",
        *map(keyword_line, REFITTABLE),
        "",
        "",
        "class FitSettings(RefitSettings, total=False):",
        '    """The keywords of `fit`: those of `Fit.refit`, and those that shape the scan."""',
        "",
        *map(keyword_line, only_of_fit),
    ]
    return "\n".join(lines) + "\n"


def keyword_line(name):
    accepted = accepted_type(get_type_hints(Settings, include_extras=True)[name])
    if name == "cluster_by":  # its own validator reads None as no columns
        accepted += " | None"
    line = f"    {name}: {accepted}"
    if len(line) > 100:  # broken as the formatter would
        line = line.replace("[", "[\n        ", 1).removesuffix("]") + "\n    ]"
    return line


def accepted_type(annotation):
    """Write the type that a caller may pass for a field, which is wider than the type it holds."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if annotation == tuple[str, ...]:
        return "Names"
    if annotation == Label:  # any value, which stands for its text
        return "object"
    if annotation is NoneType:
        return "None"
    if origin is Annotated:
        return accepted_type(arguments[0])
    if origin in (Union, UnionType):
        return " | ".join(map(accepted_type, arguments))
    if origin is Literal:
        return f"Literal[{', '.join(map(json.dumps, arguments))}]"
    if origin is dict:
        return f"Mapping[{', '.join(map(accepted_type, arguments))}]"
    assert annotation in (bool, int, float, str), f"There is no rule for {annotation}."
    return annotation.__name__


GENERATED = {
    "docs/settings.md": (
        "<!-- The rest of this page is written by tests/settings_page.py. -->\n",
        tables,
    ),
    "dcbms/api.py": (
        "# The rest of this file is written by tests/settings_page.py.\n",
        typed_dicts,
    ),
}
"""Each file's mark, and the function that writes what follows it."""


def expected_text(path):
    """Return what a file should hold, with `Settings` as it is."""
    mark, write_rest = GENERATED[path]
    kept, _, _ = (ROOT / path).read_text().partition(mark)
    return kept + mark + write_rest()


if __name__ == "__main__":
    for path in GENERATED:
        (ROOT / path).write_text(expected_text(path))
