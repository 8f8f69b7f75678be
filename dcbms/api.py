"""The Python interface: `fit`, `load`, and the `Fit` that both return.

`fit` and `Fit.refit` take their settings as `**settings`, so that each is declared only in
settings.py. `help()` learns of them from `_show_settings`, and an editor or a type checker from
the TypedDicts at the end of this file.
"""

import copy
import inspect
import os
import textwrap
from collections.abc import Callable, Iterable, Mapping
from itertools import groupby, islice
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, TypeVar, Unpack

import pandas as pd

from dcbms.analysis.importance import Importance
from dcbms.command_settings import REFITTABLE, for_evaluating, for_predicting, for_updating
from dcbms.limits import LIMITS
from dcbms.progress import log
from dcbms.result.fit_result import FitResult
from dcbms.result.statistics import Reader
from dcbms.settings import Settings, group_of, parse_settings
from dcbms.workflow.fit.first_fit import fit_table
from dcbms.workflow.fit.refit import named_effect, refit_result
from dcbms.workflow.inputs.opener import as_table, from_records, in_memory, inputs_of
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.predict.draws import posterior_draws
from dcbms.workflow.predict.evaluation import evaluate_table
from dcbms.workflow.predict.output import open_output, write_output
from dcbms.workflow.predict.predictions import open_for_prediction, predict_table
from dcbms.workflow.stored_fits import load_fit, save_fit, save_report
from dcbms.workflow.update.update import update_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Path = str | os.PathLike[str]
Names: TypeAlias = str | int | Iterable[str | float]
"""One name or several. A number stands for its text."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Unchanged:
    """The default that `help()` shows for a setting of `refit`, which keeps the fit's own value."""

    def __repr__(self) -> str:
        return "<unchanged>"


def _show_settings(defaults: Mapping[str, object]) -> Callable[[_Function], _Function]:
    """Make a decorator that lists these settings in a function's signature and docstring.

    They take the place of `**settings` in what `help()` shows. The function itself is not wrapped,
    so it still receives only what its caller gave, and words its own error for an unknown name.
    """

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)
        parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        for name, default in defaults.items():
            keyword = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            parameters.append(keyword)
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]

        lines = [inspect.getdoc(function) or ""]
        for group, names in groupby(defaults, group_of):
            lines += ["", group, "-" * len(group)]
            for name in names:
                description = str(Settings.model_fields[name].description)
                lines.append(f"{name} = {defaults[name]!r}")
                lines.append(textwrap.indent(textwrap.fill(description, 72), "    "))
        function.__doc__ = "\n".join(lines)
        return function

    return decorate


_FIT_DEFAULTS = {
    name: field.default for name, field in Settings.model_fields.items() if name != "target"
}


@_show_settings(_FIT_DEFAULTS)
def fit(data: Any = None, target: str | None = None, **settings: "Unpack[FitSettings]") -> "Fit":
    """Select the terms that explain `target`, robustly.

    `data` is a path, glob or list of them (Parquet, CSV), a Spark or pandas
    DataFrame, an Arrow table or Dataset, or a dict of columns. Leave it out to
    give `table` or `sql`. `target` is the column to explain, or its logarithm
    as `log(y)` or `log1p(y)`.

    Every other argument is a setting, which `help(dcbms.fit)` and
    docs/settings.md explain. An error that you can mend raises a `DcbmsError`.
    """
    checked = parse_settings({"target": target, **settings})
    with Workspace(checked.engine, checked.master) as workspace:
        return Fit(fit_table(workspace, as_table(data), checked))


def load(path: Path) -> "Fit":
    """Open the folder that `Fit.save` or the command `dcbms fit` wrote.

    A folder of fits that are named by their dates stands for the latest of them.
    """
    with Workspace() as workspace:
        return Fit(load_fit(workspace, os.fspath(path)))


def _table_property(name: str, doc: str) -> Any:
    """Make a property of `Fit` that returns a copy of one of its tables."""
    return property(lambda self: self._record.tables[name].copy(), doc=doc)


def _summary_property(name: str, doc: str) -> Any:
    """Make a property of `Fit` that returns a copy of one entry of its summary."""
    return property(lambda self: copy.copy(self._record.summary[name]), doc=doc)


class Fit:
    """The result of `dcbms.fit` or `dcbms.load`. It never changes: methods return new ones."""

    def __init__(self, record: FitResult) -> None:
        self._record = record

    selected: list[str] = _summary_property("selected", "The names of the selected terms.")
    sigma: float = _summary_property(
        "sigma", "The residual standard deviation. It is None unless the family is gaussian."
    )
    warnings: list[str] = _summary_property(
        "warnings", "Everything that was dropped, and every reason for doubt."
    )
    engine: str = _summary_property("engine", "Where the scan ran: 'spark' or 'local'.")
    coefficients: pd.DataFrame = _table_property(
        "coefficients", "A row for each column of X, with its mean, sd, lower, upper and more."
    )
    models: pd.DataFrame = _table_property(
        "models", "A row for each model, the best first, with its terms, probability and size."
    )
    subsets: pd.DataFrame = _table_property(
        "subsets", "A row for each subset, with its rows, distance, weight, rejected and more."
    )
    files: pd.DataFrame = _table_property(
        "files", "A row for each file, with the counts of its rows read, missing and screened."
    )
    groups: pd.DataFrame = _table_property(
        "groups", "A row for each group of `split_by`, with its subset and what became of its rows."
    )
    discarded: pd.DataFrame = _table_property(
        "discarded", "The worst of the screened rows, each with its place, cause and residual."
    )
    history: pd.DataFrame = _table_property(
        "history", "A row for the first fit and each update, with its rows, error_ratio and more."
    )

    @property
    def terms(self) -> pd.DataFrame:
        """A row for each term, with its importance, inclusion_probability, selected and more.

        The importance of a selected term is its share of the deviance: its Shapley value.
        """
        return Importance.of(self._record).terms_table()

    @property
    def essential(self) -> list[str]:
        """The terms of the smallest model on the path within `tolerance`, in order of share."""
        return Importance.of(self._record).essential_names()

    @property
    def path(self) -> pd.DataFrame:
        """A row for each size from 0, with the best model's terms, r_squared, rmse and more."""
        path = Importance.of(self._record).path_table
        return path.assign(terms=path["terms"].map(list))  # pandas would share the lists

    @property
    def alternatives(self) -> pd.DataFrame:
        """A row for each set of correlated terms of which one matters, though none surely does."""
        return Importance.of(self._record).alternatives_table()

    @property
    def reader(self) -> Reader:
        """What read the rows: 'pyarrow', 'mapInArrow', 'csv' or 'memory'. See `reader.reason`."""
        provenance = self._record.statistics.provenance
        reader = Reader(provenance.reader)
        reader.reason = provenance.reader_reason
        return reader

    @property
    def rows(self) -> "pd.Series[int]":
        """Rows read, missing, screened, rejected and used. The last four add up to the first."""
        return pd.Series(self._record.summary["rows"], name="rows")

    @property
    def settings(self) -> Settings:
        """Every setting, as an attribute."""
        return self._record.settings.model_copy(deep=True)

    @property
    def summary(self) -> dict[str, Any]:
        """What `--json` prints, with the held-out accuracy, convergence and an update's changes."""
        return copy.deepcopy(self._record.public_summary())

    def predict(
        self,
        data: Any = None,
        level: float = 0.95,
        *,
        output: Path | None = None,
        overwrite: bool = False,
        prefix: str = "",
        unknown: Literal["null", "average"] = "null",
        **reading: Any,
    ) -> Any:
        """Return the same kind of table, plus prediction, prediction_sd, lower and upper.

        `level` is the coverage of the interval from lower to upper. Where the table has the target,
        `residual` and `screened` are added too. `prefix` goes before the name of each new column.

        A row with a missing value or an unseen level gets nulls. With `unknown="average"` it is
        predicted from that variable's average instead, with a wider interval.

        A path gives a Spark DataFrame on Spark, and otherwise a pandas one. A dict, a Series or a
        list of dicts gives a pandas one, and a Dataset an Arrow table. With `output`, the rows are
        written there, as one CSV file if the name ends in .csv and else as a Parquet folder, and
        only their counts are returned.

        `reading` takes the input settings. With `where`, the result is a Spark DataFrame unless
        `engine` is "local".
        """
        settings = for_predicting(self._record.settings, reading)
        if settings.where and output is None and settings.engine == "auto":
            settings = settings.changed({"engine": "spark"})
        data = in_memory(as_table(from_records(data), whole=output is None))
        with Workspace(settings.engine, settings.master) as workspace:
            destination = None
            if output is not None:
                destination = open_output(workspace, os.fspath(output), overwrite, inputs_of(data))
            table, predictor = open_for_prediction(
                workspace, self._record, data, settings, level, prefix, unknown
            )
            if destination is None:
                return predict_table(workspace, data, table, predictor)
            counts, _ = write_output(workspace, table, predictor, destination)
            return counts

    def evaluate(
        self,
        data: Any = None,
        by: str | Iterable[str] | None = None,
        *,
        unknown: Literal["null", "average"] = "null",
        **reading: Any,
    ) -> pd.DataFrame:
        """Score the predictions for a table that has the target: one row, or one for each group.

        The columns are `rows`; rmse, r_squared and coverage, or log_loss and auc, or deviance; and
        error_ratio, which is the error here over the fit's own. `screened` counts the rows that the
        screen would discard, and `unscored` those without a target or a prediction.

        `by` names one or more columns, and `unknown` is as for `predict`. `reading` takes the input
        settings, and the gate `max_error_ratio`, which is the fit's own unless it is given.
        """
        settings = for_evaluating(self._record.settings, reading)
        columns = [by] if isinstance(by, str) else list(islice(by or (), LIMITS.list_items + 1))
        with Workspace(settings.engine, settings.master) as workspace:
            data = as_table(from_records(data))
            accuracy = evaluate_table(workspace, self._record, data, settings, columns, unknown)
        for text in accuracy.warnings:
            log.warning("%s", text)
        return accuracy.table

    def draws(
        self, draws: int = 1000, *, chains: int = 4, data: Any = None, seed: int = 0
    ) -> pd.DataFrame:
        """Draw independently from the posterior, indexed by chain and draw as ArviZ wants.

        The columns are the coefficients and `sigma`. With `data`, a pandas or Arrow table, each of
        its rows adds a column `prediction[i]` of new values of the target, noise included.
        """
        data = as_table(from_records(data), whole=True)
        return posterior_draws(self._record, draws, chains, data, seed)

    def effect(self, term: str) -> pd.DataFrame:
        """Tabulate a term's effect over its range or its levels: effect, sd, lower and upper (95%).

        It is relative to the baseline level, or to the average row. A number's effect includes its
        curve, and an interaction's includes its parts. That of a part is at its partner's average.
        It is on the scale of the family's link, such as the log odds.

        A shrunken or absorbed term has a row for each level, with its number of `rows`. The effect
        is from the average level. For a term such as `store:price`, it is each level's own slope.
        """
        return named_effect(self._record, term)

    @_show_settings(dict.fromkeys(REFITTABLE, _Unchanged()))
    def refit(self, **settings: "Unpack[RefitSettings]") -> "Fit":
        """Select again with another method, prior or choice of terms.

        It works from the stored moments, so it needs neither the data nor
        Spark. A setting that is not given keeps its value in this fit.
        """
        return Fit(refit_result(self._record, settings))

    def update(self, data: Any = None, **reading: Any) -> "Fit":
        """Add the files at `data`, the whole table's path, that this fit has not seen.

        They are scored first, and a partition or file that is far from the earlier ones is left out
        until it is mended. `reading` takes the input settings, the quality gates and `rescan`. With
        `rescan=True`, a table whose files cannot simply be added is fitted afresh. `data` may then
        be any input, or be left out after a fit of `table` or `sql`.
        """
        settings = for_updating(self._record.settings, reading)
        with Workspace(settings.engine, settings.master) as workspace:
            return Fit(update_result(workspace, self._record, data, settings))

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        """Store the fit as a folder, which appears whole or not at all."""
        with Workspace() as workspace:
            output = workspace.output(os.fspath(path), "fit", overwrite)
            save_fit(self._record, output, report=False)

    def report(self, path: Path) -> None:
        """Write the report, whole or not at all: one HTML file that needs no network."""
        with Workspace() as workspace:
            save_report(workspace, self._record, os.fspath(path))

    def plots(self) -> "dict[str, Figure]":
        """Draw the report's pictures as matplotlib figures, by name."""
        from dcbms.present.plots import all_plots

        return all_plots(self._record)

    def __repr__(self) -> str:
        from dcbms.present.terminal import summary_text

        return summary_text(self._record)

    def _repr_html_(self) -> str:
        from dcbms.present.report import render_summary

        return render_summary(self._record)


# The rest of this file is written by tests/settings_page.py.


class RefitSettings(TypedDict, total=False):
    """The keywords of `Fit.refit`."""

    features: Names | None
    exclude: Names
    always: Names
    baseline: Mapping[str, object]
    intercept: bool
    method: Literal["bma", "mpm", "hpm", "aic", "bic", "spike-slab", "smallest"]
    tolerance: float
    prior: Literal["auto", "g", "conjugate", "hyper-g", "jzs"]
    model_prior: Literal["beta-binomial", "uniform"] | float
    max_terms: int | None
    errors: Literal["auto", "classical", "robust"]
    combine: Literal["pooled", "model", "estimate"]
    metric: Literal["euclidean", "rkhs"]
    power_selection: bool
    beta0: float | Mapping[str, float]
    sigma0: float | Mapping[str, float] | None
    a: float
    b: float
    a_tau: float
    b_tau: float | None
    nu0: float | None
    search: Literal["auto", "sample"]
    chains: int
    draws: int | None
    warmup: int
    max_discarded: float | None
    max_error_ratio: float | None
    min_rows: int | None
    require_converged: bool


class FitSettings(RefitSettings, total=False):
    """The keywords of `fit`: those of `Fit.refit`, and those that shape the scan."""

    categorical: Names
    curves: bool
    shrink: Names | None
    absorb: Names
    max_levels: int
    weights: str | None
    missing: Literal["auto", "drop", "flag"]
    family: Literal[
        "auto", "gaussian", "binomial", "poisson", "negative-binomial", "gamma", "tweedie"
    ]
    tweedie_power: float
    positive: object | None
    trials: str | None
    exposure: str | None
    offset: str | None
    cluster_by: Names | None
    subsets: Literal["auto"] | int
    split_by: str | None
    row_screen: Literal["auto", "off"] | float
    where: str | None
    table: str | None
    sql: str | None
    format: str | None
    delimiter: str | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    date_format: str | None
    header_line: int | None
    na_values: Names | None
    rescan: bool
    seed: int
    engine: Literal["auto", "local", "spark"]
    master: str | None
    reader: Literal["auto", "spark"]
