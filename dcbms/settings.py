"""Every setting, with its one name and one default, for Python, job files and the command line."""

import codecs
from collections.abc import Callable, Iterable, Mapping
from functools import partial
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

from dcbms.errors import DcbmsError
from dcbms.limits import LIMITS
from dcbms.text import nearest


def _as_names(value: Any) -> Any:
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping):
        return tuple(value)
    return (value,) if isinstance(value, str | int) else value


def _as_label(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value  # one of NumPy's scalars
    return (
        str(value).lower()
        if isinstance(value, bool)
        else str(value).removesuffix(".0" * isinstance(value, float))
    )


Names = Annotated[tuple[str, ...], BeforeValidator(_as_names)]
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]


def _setting(default: Any, group: str, description: str, **limits: Any) -> Any:
    return Field(default, description=description, json_schema_extra={"group": group}, **limits)


class Settings(BaseModel):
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
    baseline: dict[str, Annotated[str, BeforeValidator(_as_label)]] = _setting(
        {},
        "Terms",
        "A categorical's baseline level, as `column=level`; the first in sorted order if unset.",
    )
    max_levels: int = _setting(
        500, "Terms", "Past this many levels, a categorical's rarest are pooled as `(other)`.", ge=2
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

    family: Literal["auto", "gaussian", "binomial", "poisson"] = _setting(
        "auto",
        "Target",
        "`gaussian` for amounts, `binomial` for yes or no, `poisson` for counts. `auto` is"
        " `gaussian`, or `binomial` for text with two values.",
    )
    positive: Annotated[str, BeforeValidator(_as_label)] | None = _setting(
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
        "`poisson`: a column that counts grow in proportion to, such as days at risk.",
    )

    method: Literal["bma", "mpm", "hpm", "aic", "bic", "spike-slab"] = _setting(
        "bma",
        "Selection",
        "Average over models (`bma`, `spike-slab`), or pick one: median probability (`mpm`),"
        " highest probability (`hpm`), `aic` or `bic`.",
    )
    prior: Literal["auto", "g", "conjugate", "hyper-g", "jzs"] = _setting(
        "auto",
        "Selection",
        "The prior on coefficients for `bma`, `mpm` and `hpm`: `g` (g = rows), `auto` (g raised as"
        " far as a very close fit needs), `conjugate`, `hyper-g` or `jzs`.",
    )
    model_prior: Literal["beta-binomial", "uniform"] | Positive = _setting(
        "beta-binomial",
        "Selection",
        "`beta-binomial`, `uniform`, or the expected number of terms, each entering independently.",
    )
    max_terms: Count | None = _setting(
        None, "Selection", "The most terms in a model, those of `always` included."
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
        "Fail if a larger share of the rows read, from 0 to 1, is missing, screened or rejected.",
    )
    min_rows: Count | None = _setting(None, "Quality gates", "Fail if fewer rows are used.")
    require_converged: bool = _setting(
        False, "Quality gates", "Fail if a sampler's chains did not converge."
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
    def _tab(cls, value: Any) -> Any:
        return "\t" if value in ("tab", "\\t") else value

    @field_validator("cluster_by", mode="before")
    @classmethod
    def _none_is_no_columns(cls, value: Any) -> Any:
        return () if value is None else value

    @field_validator("row_screen", "subsets", "model_prior", mode="before")
    @classmethod
    def _no_booleans(cls, value: Any) -> Any:
        if isinstance(value, bool):  # it would pass for the number 0 or 1
            raise ValueError("it is not a yes-or-no setting")
        return value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            "".encode(value or "utf-8")
        except LookupError:
            raise ValueError("Python knows no such encoding") from None
        return value and codecs.lookup(value).name

    @model_validator(mode="after")
    def _consistent(self) -> "Settings":
        if self.engine == "local" and self.needs_spark:
            raise ValueError(f"`{self.needs_spark}` needs Spark, but `engine` is 'local'")
        for conflicts, reason in _CONFLICTS:
            if conflicts(self):
                raise ValueError(reason)
        return self

    @property
    def classical(self) -> bool:
        """Whether `auto` in `errors`, `missing` and `prior` is `classical`, `drop` and `g`."""
        return self.combine != "pooled" or (self.subsets == 1 and self.row_screen == "off")

    @property
    def needs_spark(self) -> str | None:
        """The first setting that only Spark can serve."""
        asked = {name: getattr(self, name) for name in ("master", "table", "sql")}
        asked |= {
            "reader": self.reader == "spark",
            "format": self.format not in (None, "parquet", "csv", "tsv", "delta", "iceberg"),
        }
        return next((name for name, value in asked.items() if value), None)

    def changed(self, changes: Mapping[str, Any]) -> "Settings":
        return parse_settings({**self.model_dump(), **changes})


def _in_a_family(name: str, allowed: tuple[str, ...], settings: Settings) -> bool:
    return settings.family in ("binomial", "poisson") and getattr(settings, name) not in allowed


_CONFLICTS: list[tuple[Callable[[Settings], object], str]] = [
    (lambda s: s.table and s.sql, "give `table` or `sql`, not both"),
    (lambda s: s.cluster_by and s.combine != "pooled", "`cluster_by` needs combine='pooled'"),
    (
        lambda s: s.errors == "robust" and s.combine != "pooled",
        "errors='robust' needs combine='pooled'",
    ),
    (
        lambda s: s.cluster_by and s.errors == "classical",
        "errors='classical' takes rows to be independent, and `cluster_by` does not",
    ),
    (lambda s: s.exposure and s.family != "poisson", "`exposure` needs family='poisson'"),
    (lambda s: s.trials and s.family != "binomial", "`trials` needs family='binomial'"),
    (lambda s: s.trials and s.positive is not None, "with `trials` there is no `positive` value"),
    (
        lambda s: s.positive is not None and s.family in ("gaussian", "poisson"),
        "`positive` needs family='binomial'",
    ),
    *(
        (
            partial(_in_a_family, name, allowed),
            f"a binomial or poisson fit takes only {name}={' or '.join(map(repr, allowed))}",
        )
        for name, allowed in (
            ("method", ("bma", "mpm", "hpm", "aic", "bic")),
            ("combine", ("pooled",)),
            ("prior", ("auto",)),
        )
    ),
    (lambda s: len(set(s.cluster_by)) < len(s.cluster_by), "`cluster_by` names one column twice"),
]
"""The pairs of settings that make no sense together, and why."""


def group_of(name: str) -> str:
    extra = Settings.model_fields[name].json_schema_extra
    return str(extra["group"]) if isinstance(extra, dict) else ""


HOW_TO_READ = tuple(
    name
    for name in Settings.model_fields
    if group_of(name) in ("Input", "Running") and name != "seed"
)
"""The settings that say how to read a table, which `predict` and `update` take too."""

_FIXED_BY_THE_SCAN = (
    "target",
    "categorical",
    "max_levels",
    "weights",
    "family",
    "positive",
    "trials",
    "exposure",
    "missing",
    "curves",
    "cluster_by",
    "subsets",
    "split_by",
    "row_screen",
    "seed",
)
REFITTABLE = tuple(
    name for name in Settings.model_fields if name not in (*HOW_TO_READ, *_FIXED_BY_THE_SCAN)
)


def require_known(names: Iterable[str], known: Iterable[str], what: str = "a setting") -> None:
    for name in names:
        if name not in known:
            raise DcbmsError(f"{name!r} is not {what}.{nearest(name, known)}")


def parse_settings(values: Mapping[str, Any]) -> Settings:
    require_known(values, Settings.model_fields)
    if values.get("target") is None:
        raise DcbmsError("Name the column to explain with `target`, or a job file with --config.")
    try:
        return Settings(**values)
    except ValidationError as error:
        problem = error.errors()[-1]
        reason = problem["msg"].removeprefix("Value error, ")
        if not problem["loc"]:
            raise DcbmsError(f"The settings conflict: {reason}.") from None
        name = str(problem["loc"][0])
        reason = "" if len(error.errors()) > 1 else f" ({reason[0].lower()}{reason[1:]})"
        shown = repr(values[name])
        shown = f"a {type(values[name]).__name__}" if "\n" in shown else shown
        meaning = Settings.model_fields[name].description
        raise DcbmsError(f"`{name}` cannot be {shown}{reason}. {meaning}") from None


def for_predicting(fitted: Settings, reading: Mapping[str, Any]) -> Settings:
    """Another table is read afresh: nothing of how the fitted one was read carries over."""
    if fitting := [n for n in reading if n in Settings.model_fields and n not in HOW_TO_READ]:
        raise DcbmsError(
            f"`{fitting[0]}` is a setting of fit, not of predict, which takes only those that say"
            " how to read the table."
        )
    require_known(reading, HOW_TO_READ, "a setting of predict")
    return parse_settings({"target": fitted.target, **reading})


def for_updating(fitted: Settings, reading: Mapping[str, Any]) -> Settings:
    """The same table is read the same way, but where the job runs is decided anew."""
    gates = [name for name in Settings.model_fields if group_of(name) == "Quality gates"]
    require_known(reading, Settings.model_fields)
    if fixed := [name for name in reading if name not in (*HOW_TO_READ, *gates)]:
        raise DcbmsError(
            f"An update cannot change `{fixed[0]}`. Use refit, or fit the table again."
        )
    return fitted.changed({"engine": "auto", "master": None, "reader": "auto", **reading})
