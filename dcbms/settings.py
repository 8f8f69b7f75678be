"""Every setting, with its one name and one default, for Python, job files and the command line.

A setting is declared once, as a field of `Settings`. The flags of the command line, the Params of
`dcbms.ml` and the text of `help(dcbms.fit)` are read from those fields. After a change, run
tests/settings_page.py, which rewrites docs/settings.md and the keywords' types in api.py.
"""

import codecs
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from dcbms.errors import SettingsError
from dcbms.limits import LIMITS, require_within
from dcbms.setting_sizes import require_shallow_sql, require_short_runs, require_small_value
from dcbms.text import nearest


def _as_names(value: Any) -> Any:
    """Turn one name, or any collection of names, into a tuple. Leave the rest to be refused."""
    if isinstance(value, str | int):
        return (value,)
    if isinstance(value, Iterable) and not isinstance(value, bytes | Mapping):
        return tuple(islice(value, LIMITS.list_items + 1))  # it may have no end
    return value


def _as_label(value: Any) -> str:
    """Write a value as the label of a level: True as "true", and 2.0 as "2"."""
    if hasattr(value, "item"):  # one of NumPy's scalars
        value = value.item()
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return str(value)


Names = Annotated[tuple[str, ...], BeforeValidator(_as_names)]
Label = Annotated[str, BeforeValidator(_as_label)]
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]


def _setting(default: Any, group: str, description: str, **bounds: Any) -> Any:
    """Declare a setting, which the help and the manual list under the heading `group`."""
    return Field(default, description=description, json_schema_extra={"group": group}, **bounds)


class Settings(BaseModel):
    """The settings of one fit, each checked by itself and against the others. They never change."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    target: str = _setting(
        ..., "Terms", "The column to explain, or its logarithm as `log(y)` or `log1p(y)`."
    )
    features: Names | None = _setting(
        None,
        "Terms",
        "Candidate terms; every usable column if unset. `a:b` is an interaction, `log(x)` or"
        " `spline(x)` a derived term, and `*` stands for every usable column.",
    )
    exclude: Names = _setting((), "Terms", "Columns or terms to leave out.")
    categorical: Names = _setting(
        (), "Terms", "Columns to treat as categorical, besides the text columns."
    )
    always: Names = _setting((), "Terms", "Terms that are in every model.")
    curves: bool = _setting(
        False,
        "Terms",
        "Give each numeric feature with enough different values a `spline` term too.",
    )
    baseline: dict[str, Label] = _setting(
        {},
        "Terms",
        "A categorical's baseline level, as `column=level`; the first in sorted order if unset.",
    )
    shrink: Names | None = _setting(
        None,
        "Terms",
        "Categoricals whose level effects share a normal prior with a learnt spread. If unset, the"
        " fit chooses among IDs and categoricals with many levels; an empty list shrinks none.",
    )
    absorb: Names = _setting(
        (),
        "Terms",
        "Categoricals with a free effect for each level, in every model, and without columns.",
    )
    max_levels: int = _setting(
        500,
        "Terms",
        "Past this many levels, a categorical's rarest are pooled as `(other)`. If neither this nor"
        " `shrink` is set, it is shrunken instead.",
        ge=2,
    )
    intercept: bool = _setting(True, "Terms", "Whether every model has an intercept.")
    weights: str | None = _setting(
        None,
        "Terms",
        "A column of weights: a row's noise variance is sigma squared over its weight.",
    )
    missing: Literal["auto", "drop", "flag"] = _setting(
        "auto",
        "Terms",
        "`drop` incomplete rows, or `flag` them: fill and flag numbers, and give categoricals a"
        " level. `auto` drops where that loses at most 10% of the rows that have a target.",
    )

    family: Literal[
        "auto", "gaussian", "binomial", "poisson", "negative-binomial", "gamma", "tweedie"
    ] = _setting(
        "auto",
        "Target",
        "`gaussian` for any numbers, `binomial` for yes or no, `poisson` or `negative-binomial` for"
        " counts, `gamma` for positive amounts, `tweedie` for amounts with zeros. `auto` is"
        " `gaussian`, or `binomial` for text with two values.",
    )
    tweedie_power: float = _setting(
        1.5,
        "Target",
        "`tweedie`: the variance is proportional to the mean to this power, from 1 to 2.",
        ge=1,
        le=2,
    )
    positive: Label | None = _setting(
        None,
        "Target",
        "`binomial`: the value that is the event; the last in sorted order if unset.",
    )
    trials: str | None = _setting(
        None, "Target", "`binomial`: a column of trials, of which the target counts the successes."
    )
    exposure: str | None = _setting(
        None,
        "Target",
        "A column that the target grows in proportion to, such as days at risk, in a family with a"
        " log link. Its logarithm is an offset.",
    )
    offset: str | None = _setting(
        None,
        "Target",
        "A column, or its logarithm as `log(x)`, that is added to the linear predictor.",
    )

    method: Literal["bma", "mpm", "hpm", "aic", "bic", "spike-slab", "smallest"] = _setting(
        "bma",
        "Selection",
        "Average over models (`bma`, `spike-slab`), or pick one: median probability (`mpm`),"
        " highest probability (`hpm`), `aic`, `bic`, or only the essential terms (`smallest`).",
    )
    tolerance: float = _setting(
        0.01,
        "Selection",
        "What the essential terms, and so `smallest`, may give up: this share both of the RMSE and"
        " of what the selected terms explain.",
        ge=0,
        lt=1,
    )
    prior: Literal["auto", "g", "conjugate", "hyper-g", "jzs"] = _setting(
        "auto",
        "Selection",
        "The prior on coefficients for `bma`, `mpm`, `hpm` and `smallest`: `g` (g = rows), `auto`"
        " (g raised as far as a very close fit needs), `conjugate`, `hyper-g` or `jzs`.",
    )
    model_prior: Literal["beta-binomial", "uniform"] | Positive = _setting(
        "beta-binomial",
        "Selection",
        "`beta-binomial`, `uniform`, or the expected number of terms, each entering independently.",
    )
    max_terms: Count | None = _setting(
        None,
        "Selection",
        "The most terms in a model, with those of `always`. Shrunken and absorbed ones are free.",
    )

    errors: Literal["auto", "classical", "robust"] = _setting(
        "auto",
        "Uncertainty",
        "`classical`: one noise variance, and independent rows. `robust`: a sandwich from every"
        " row. `auto`: classical unless the data clearly say otherwise.",
    )
    cluster_by: Annotated[Names, Field(max_length=2)] = _setting(
        (),
        "Uncertainty",
        "One or two columns whose groups share noise: a day, a shop, a patient. Each is a candidate"
        " only if `features` names it.",
    )

    combine: Literal["pooled", "model", "estimate"] = _setting(
        "pooled",
        "Robustness",
        "`pooled` rejects far subsets and pools the rest; `model` and `estimate` are the paper's"
        " medians.",
    )
    metric: Literal["euclidean", "rkhs"] = _setting(
        "euclidean",
        "Robustness",
        "`euclidean` or `rkhs`: the distance between coefficient posteriors, for `model` and"
        " `estimate`.",
    )
    subsets: Literal["auto"] | Annotated[int, Field(ge=1, le=LIMITS.subsets)] = _setting(
        "auto",
        "Robustness",
        f"R, from 1 to {LIMITS.subsets}. `auto` is at most 50, with at least ten rows a column in"
        " each, or follows `split_by`.",
    )
    split_by: str | None = _setting(
        None,
        "Robustness",
        "A column, or `file`: each of its groups stays within one subset, and the column is a"
        " candidate only if `features` names it. Rows are dealt at random if unset.",
    )
    power_selection: bool = _setting(
        False,
        "Robustness",
        "Raise the likelihood to the power R in model scores too, as published.",
    )
    row_screen: Literal["auto", "off"] | Positive = _setting(
        "auto", "Robustness", "`auto`, `off`, or a cutoff in robust standard deviations."
    )

    beta0: float | dict[str, float] = _setting(
        0.0,
        "Hyperparameters",
        "`conjugate`: the prior mean of the coefficients, one number or `column=number`.",
    )
    sigma0: Positive | dict[str, Positive] | None = _setting(
        None,
        "Hyperparameters",
        "`conjugate`: the diagonal of Sigma0, one number or `column=number`; one over each column's"
        " variance if unset.",
    )
    a: Positive = _setting(
        0.001,
        "Hyperparameters",
        "`conjugate` and `spike-slab`: the shape of the noise precision's gamma prior.",
    )
    b: Positive = _setting(
        0.001,
        "Hyperparameters",
        "`conjugate` and `spike-slab`: the rate of the noise precision's gamma prior.",
    )
    a_tau: Positive = _setting(
        5.0, "Hyperparameters", "`spike-slab`: the shape of the slab precision's gamma prior."
    )
    b_tau: Positive | None = _setting(
        None,
        "Hyperparameters",
        "`spike-slab`: the rate of the slab precision's gamma prior; if unset, it grows with the"
        " rows so that the slab is as wide as the target.",
    )
    nu0: Annotated[float, Field(gt=0, lt=1)] | None = _setting(
        None,
        "Hyperparameters",
        "`spike-slab`: the spike's variance over the slab's, between 0 and 1; 0.05 `a_tau` /"
        " `b_tau` if unset.",
    )

    search: Literal["auto", "sample"] = _setting(
        "auto",
        "Samplers",
        "`auto` enumerates all models where that takes seconds, and samples otherwise; `sample`"
        " always samples.",
    )
    chains: int = _setting(4, "Samplers", "Chains of each sampler.", ge=2, le=64)
    draws: Annotated[int, Field(ge=20)] | None = _setting(
        None,
        "Samplers",
        "Sweeps of each chain after warm-up, 20 or more; if unset, raised from 250 until the"
        " chains agree.",
    )
    warmup: int = _setting(100, "Samplers", "Sweeps of each chain that are thrown away.", ge=0)

    where: str | None = _setting(None, "Input", "A Spark SQL condition that rows must meet.")
    table: str | None = _setting(None, "Input", "A catalog table, in place of a path.")
    sql: str | None = _setting(None, "Input", "A Spark SQL query, in place of a path.")
    format: str | None = _setting(
        None,
        "Input",
        "`parquet`, `csv`, `tsv`, `delta`, `iceberg`, or any that Spark reads; detected if unset.",
    )
    delimiter: Annotated[str, Field(pattern=r"^[\t -!#-~]$")] | None = _setting(
        None, "Input", "CSV: the one character between fields, or `tab`; detected if unset."
    )
    decimal: Literal[".", ","] | None = _setting(
        None, "Input", "CSV: the decimal mark, `.` or `,`; detected if unset."
    )
    encoding: str | None = _setting(
        None, "Input", "CSV: the encoding, such as `cp1252`; detected if unset."
    )
    date_format: str | None = _setting(
        None, "Input", "CSV: how dates are written, such as `%d/%m/%Y`; detected if unset."
    )
    header_line: Count | None = _setting(
        None, "Input", "CSV: the line that has the column names, from 1; detected if unset."
    )
    na_values: Names | None = _setting(
        None,
        "Input",
        "CSV: what marks a missing value besides an empty field; the usual spellings if unset.",
    )

    max_discarded: Annotated[float, Field(ge=0, le=1)] | None = _setting(
        None,
        "Quality gates",
        "Fail if a larger share of the rows read, from 0 to 1, is missing, screened or rejected."
        " An update holds its new rows to that too.",
    )
    max_error_ratio: Positive | None = _setting(
        None,
        "Quality gates",
        "`update` and `evaluate`: fail if the error on the new rows is over this many times the"
        " fit's own.",
    )
    min_rows: Count | None = _setting(None, "Quality gates", "Fail if fewer rows are used.")
    require_converged: bool = _setting(
        False, "Quality gates", "Fail if a sampler's chains did not converge."
    )

    rescan: bool = _setting(
        False,
        "Updates",
        "`update`: where the new files cannot simply be added, fit the table afresh, and keep the"
        " history.",
    )

    seed: int = _setting(
        0, "Running", "Fixes the subsets, the pilot sample and the samplers.", ge=0, lt=2**31
    )
    engine: Literal["auto", "local", "spark"] = _setting(
        "auto", "Running", "`spark`, `local` (threads in this process), or `auto`."
    )
    master: str | None = _setting(
        None, "Running", "The Spark master, when dcbms starts the session."
    )
    reader: Literal["auto", "spark"] = _setting(
        "auto",
        "Running",
        "`auto` lets executors decode Parquet with pyarrow where they can; `spark` always uses"
        " Spark's reader.",
    )

    @field_validator("delimiter", mode="before")
    @classmethod
    def _read_tab(cls, value: Any) -> Any:
        return "\t" if value in ("tab", "\\t") else value

    @field_validator("cluster_by", mode="before")
    @classmethod
    def _read_none_as_no_columns(cls, value: Any) -> Any:
        return () if value is None else value

    @field_validator("row_screen", "subsets", "model_prior", mode="before")
    @classmethod
    def _refuse_booleans(cls, value: Any) -> Any:
        if isinstance(value, bool):  # it would pass for the number 0 or 1
            raise ValueError("it is not a yes-or-no setting")
        return value

    @field_validator("encoding")
    @classmethod
    def _normalise_encoding(cls, value: str | None) -> str | None:
        if not value:
            return value
        try:
            "".encode(value)  # unlike a look-up, this refuses codecs that are not for text
        except LookupError:
            raise ValueError("Python knows no such encoding") from None
        return codecs.lookup(value).name

    @model_validator(mode="after")
    def _refuse_conflicts(self) -> "Settings":
        if self.engine == "local" and self.needs_spark:
            raise ValueError(f"`{self.needs_spark}` needs Spark, but `engine` is 'local'")
        for pair in REFUSED_PAIRS:
            if pair.first.holds(self) and pair.second.holds(self):
                raise ValueError(pair.reason)
        if len(set(self.cluster_by)) < len(self.cluster_by):
            raise ValueError("`cluster_by` names one column twice")
        for name in self.absorb:
            if name in (self.shrink or ()):
                raise ValueError(f"{name!r} is in both `shrink` and `absorb`")
        return self

    @property
    def classical(self) -> bool:
        """Whether the textbook method or the paper's was asked for.

        If so, `auto` means `classical` in `errors`, `drop` in `missing` and `g` in `prior`.
        """
        return self.combine != "pooled" or (self.subsets == 1 and self.row_screen == "off")

    @property
    def needs_spark(self) -> str | None:
        """The name of the first setting that only Spark can serve, if there is one."""
        for name in "master", "table", "sql":
            if getattr(self, name):
                return name
        if self.reader == "spark":
            return "reader"
        if self.format not in (None, "parquet", "csv", "tsv", "delta", "iceberg"):
            return "format"
        return None

    def changed(self, changes: Mapping[str, Any]) -> "Settings":
        """Make a copy with these changes, and check it as new settings are checked."""
        return parse_settings({**self.model_dump(), **changes})


# The pairs of settings that are refused


@dataclass(frozen=True)
class Choice:
    """A statement about the value of one setting, such as that `combine` is not "pooled"."""

    setting: str
    test: Callable[[Any], bool]

    def holds(self, settings: Settings) -> bool:
        """Tell whether the statement is true of these settings."""
        return self.test(getattr(settings, self.setting))


@dataclass(frozen=True)
class RefusedPair:
    """Two choices that cannot be made together, and the reason that the user is given."""

    first: Choice
    second: Choice
    reason: str


def _given(setting: str) -> Choice:
    """State that a setting is neither None nor empty."""
    return Choice(setting, bool)


def _one_of(setting: str, *values: object) -> Choice:
    return Choice(setting, lambda value: value in values)


def _other_than(setting: str, *values: object) -> Choice:
    return Choice(setting, lambda value: value not in values)


_LOG_LINK = ("poisson", "negative-binomial", "gamma", "tweedie")
_NOT_LINEAR = _other_than("family", "auto", "gaussian")

REFUSED_PAIRS = (
    RefusedPair(_given("table"), _given("sql"), "give `table` or `sql`, not both"),
    RefusedPair(
        _given("cluster_by"),
        _other_than("combine", "pooled"),
        "`cluster_by` needs combine='pooled'",
    ),
    RefusedPair(
        _one_of("errors", "robust"),
        _other_than("combine", "pooled"),
        "errors='robust' needs combine='pooled'",
    ),
    RefusedPair(
        _given("cluster_by"),
        _one_of("errors", "classical"),
        "errors='classical' takes rows to be independent, and `cluster_by` does not",
    ),
    RefusedPair(
        _given("shrink"), _other_than("combine", "pooled"), "`shrink` needs combine='pooled'"
    ),
    RefusedPair(
        _given("absorb"), _other_than("combine", "pooled"), "`absorb` needs combine='pooled'"
    ),
    RefusedPair(
        _given("absorb"),
        _one_of("intercept", False),
        "absorbed levels add up to an intercept, so `absorb` needs one",
    ),
    RefusedPair(
        _given("absorb"),
        _one_of("family", "binomial"),
        "free effects bias a logistic fit unless every level has many rows, so name those of"
        " `absorb` in `shrink`",
    ),
    RefusedPair(
        _given("exposure"),
        _other_than("family", *_LOG_LINK),
        "`exposure` needs family='poisson', or another with a log link",
    ),
    RefusedPair(
        _other_than("tweedie_power", Settings.model_fields["tweedie_power"].default),
        _other_than("family", "tweedie"),
        "`tweedie_power` needs family='tweedie'",
    ),
    RefusedPair(
        _given("trials"),
        _other_than("family", "binomial"),
        "`trials` needs family='binomial'",
    ),
    RefusedPair(
        _given("trials"),
        _other_than("positive", None),  # an empty text is a level like any other
        "with `trials` there is no `positive` value",
    ),
    RefusedPair(
        _other_than("positive", None),
        _other_than("family", "auto", "binomial"),
        "`positive` needs family='binomial'",
    ),
    RefusedPair(
        _NOT_LINEAR,
        _other_than("method", "bma", "mpm", "hpm", "aic", "bic", "smallest"),
        "a family other than gaussian takes only method='bma' or 'mpm' or 'hpm' or 'aic' or 'bic'"
        " or 'smallest'",
    ),
    RefusedPair(
        _NOT_LINEAR,
        _other_than("combine", "pooled"),
        "a family other than gaussian takes only combine='pooled'",
    ),
    RefusedPair(
        _NOT_LINEAR,
        _other_than("prior", "auto"),
        "a family other than gaussian takes only prior='auto'",
    ),
)
"""The user is told of the first pair that applies.

Outside `stats/families`, only this table may test the name of a family.
"""


# How a setting is listed


def group_of(name: str) -> str:
    """Find the heading under which a setting is listed."""
    extra = Settings.model_fields[name].json_schema_extra
    return str(extra["group"]) if isinstance(extra, dict) else ""


def has_default(name: str) -> bool:
    """Tell whether a setting has a default to show: it is not required, nor unset at first."""
    field = Settings.model_fields[name]
    return not field.is_required() and field.default not in (None, (), {})


# From a user's values to checked settings


def require_known(names: Iterable[str], known: Collection[str], what: str = "a setting") -> None:
    """Refuse the first of `names` that is not `known`, and suggest the nearest that is."""
    for name in names:
        if name not in known:
            raise SettingsError(f"{name!r} is not {what}.{nearest(name, known)}")


def parse_settings(values: Mapping[str, Any]) -> Settings:
    """Check a user's values, and raise a SettingsError of one line if any is wrong."""
    require_known(values, Settings.model_fields)
    if values.get("target") is None:
        raise SettingsError(
            "Name the column to explain with `target`, or a job file with --config."
        )
    for name, value in values.items():
        require_small_value(name, value)
    try:
        settings = Settings(**values)
    except ValidationError as error:
        raise SettingsError(_describe_error(error, values)) from None
    _require_within_limits(settings)
    return settings


def _require_within_limits(settings: Settings) -> None:
    """Refuse what is too large or too deep. A stored fit is not held to this, so it still opens."""
    for name, value in settings:  # text has become numbers by now, and any collection a tuple
        require_small_value(name, value)
    for name in "draws", "warmup":
        require_within(getattr(settings, name) or 0, LIMITS.sweeps, f"`{name}`", "sweeps")
    for name in "target", "features", "always", "exclude", "offset":
        require_short_runs(name, getattr(settings, name))
    for_spark = settings.engine == "spark" or settings.needs_spark is not None
    for name in "where", "sql":
        require_shallow_sql(name, getattr(settings, name) or "", for_spark=for_spark)
    length = len(settings.date_format or "")
    require_within(length, LIMITS.date_format_characters, "`date_format`", "characters")


def _describe_error(error: ValidationError, values: Mapping[str, Any]) -> str:
    """Say which value is wrong, and what its setting takes."""
    problems = error.errors()
    location = problems[-1]["loc"]
    reason = problems[-1]["msg"].removeprefix("Value error, ")
    if not location:
        return f"The settings conflict: {reason}."

    name = str(location[0])
    value = repr(values[name])
    if "\n" in value:  # such as a DataFrame's
        value = f"a {type(values[name]).__name__}"
    message = f"`{name}` cannot be {value}"
    # A setting of several types has a problem for each, and no one of them is the reason.
    if len(problems) == 1:
        message += f" ({reason[0].lower()}{reason[1:]})"
    return f"{message}. {Settings.model_fields[name].description}"
