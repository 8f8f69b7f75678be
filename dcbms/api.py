"""The Python interface."""

import copy
import os
from typing import TYPE_CHECKING, Any

import pandas as pd

from dcbms.errors import DcbmsError
from dcbms.result.fit_result import FitResult
from dcbms.settings import Settings, for_predicting, for_updating, parse_settings
from dcbms.workflow.fit.first_fit import fit_table, named_effect, refit_result
from dcbms.workflow.fit.update import update_result
from dcbms.workflow.inputs.given_tables import as_table, inputs_of
from dcbms.workflow.inputs.opener import in_memory
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.predict.draws import posterior_draws
from dcbms.workflow.predict.output import open_output, write_output
from dcbms.workflow.predict.predictions import open_for_prediction, predict_table
from dcbms.workflow.stored_fits import load_fit, save_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Path = str | os.PathLike[str]


def fit(data: Any = None, target: str | None = None, **settings: Any) -> "Fit":
    """Select the terms that explain `target`, robustly.

    `data` is a path, glob or list of them (Parquet, CSV), a Spark or pandas DataFrame, an Arrow
    table or Dataset, or a dict of columns; leave it out to give `table` or `sql`. The settings are
    listed in docs/settings.md.
    """
    chosen = parse_settings({"target": target, **settings})
    with Workspace(chosen.engine, chosen.master) as workspace:
        return Fit(fit_table(workspace, as_table(data), chosen))


def load(path: Path) -> "Fit":
    """Open a stored fit."""
    with Workspace() as workspace:
        return Fit(load_fit(workspace, os.fspath(path)))


def _table(name: str, doc: str) -> Any:
    return property(lambda self: self._record.tables[name].copy(), doc=doc)


def _fact(name: str, doc: str) -> Any:
    return property(lambda self: copy.copy(self._record.summary[name]), doc=doc)


class Fit:
    """The result of `dcbms.fit` or `dcbms.load`. It never changes: methods return new ones."""

    def __init__(self, record: FitResult) -> None:
        self._record = record

    selected: list[str] = _fact("selected", "The names of the selected terms.")
    sigma: float = _fact("sigma", "The standard deviation of the noise; None in a family.")
    warnings: list[str] = _fact(
        "warnings", "Everything that was dropped, and every reason for doubt."
    )
    engine: str = _fact("engine", "Where the scan ran: 'spark' or 'local'.")
    reader: str = _fact("reader", "What read the rows: 'pyarrow', 'mapInArrow', 'csv' or 'memory'.")
    terms: pd.DataFrame = _table("terms", "By term: inclusion_probability, selected, effect, ...")
    coefficients: pd.DataFrame = _table("coefficients", "By column: mean, sd, lower, upper, ...")
    models: pd.DataFrame = _table("models", "The best models first: terms, probability, size.")
    subsets: pd.DataFrame = _table("subsets", "By subset: rows, distance, weight, rejected, ...")
    files: pd.DataFrame = _table("files", "By file: rows read, missing and screened.")
    groups: pd.DataFrame = _table("groups", "By group of `split_by`: its rows, subset and fate.")
    discarded: pd.DataFrame = _table(
        "discarded", "The worst screened rows: place, cause, residual."
    )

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
        **reading: Any,
    ) -> Any:
        """The same kind of table, plus prediction, prediction_sd, lower and upper.

        Where the table has the target, `residual` and `screened` are added too. A path gives a
        Spark DataFrame on Spark, and otherwise a pandas one; a dict gives a pandas one, and a
        Dataset an Arrow table. With `output`, the rows are written there, as one CSV file if the
        name ends in .csv and else as a Parquet folder, and only their counts are returned.
        `reading` takes the input settings. With `where`, the result is a Spark DataFrame unless
        `engine` is "local".
        """
        settings = for_predicting(self._record.settings, reading)
        if settings.where and output is None and settings.engine == "auto":
            settings = settings.changed({"engine": "spark"})
        data = in_memory(as_table(data, whole=output is None))
        with Workspace(settings.engine, settings.master) as workspace:
            place = None
            if output is not None:
                place = open_output(workspace, os.fspath(output), overwrite, inputs_of(data))
            table, predictor = open_for_prediction(
                workspace, self._record, data, settings, level, prefix
            )
            if place is None:
                return predict_table(workspace, data, table, predictor)
            return write_output(workspace, table, predictor, place)[0]

    def draws(
        self, draws: int = 1000, *, chains: int = 4, data: Any = None, seed: int = 0
    ) -> pd.DataFrame:
        """Independent posterior draws, indexed by chain and draw, as `to_xarray()` and ArviZ want.

        The columns are the coefficients and `sigma`. With `data`, a pandas or Arrow table, each of
        its rows adds a column `prediction[i]` of new values of the target, noise included.
        """
        data = as_table(data, whole=True)
        return posterior_draws(self._record, draws, chains, data, seed)

    def effect(self, term: str) -> pd.DataFrame:
        """A term's effect over its range or its levels: effect, sd, lower and upper (95%).

        It is relative to the baseline level, or to the average row. A number's effect includes its
        curve, and an interaction's includes its parts. In a family it is on the scale of the link.
        """
        return named_effect(self._record, term)

    def refit(self, **settings: Any) -> "Fit":
        """Another method, prior or choice of terms, from the stored moments: no data, no Spark."""
        return Fit(refit_result(self._record, settings))

    def update(self, data: Any, **reading: Any) -> "Fit":
        """Add the files at `data`, the whole table's path, that this fit has not seen."""
        settings = for_updating(self._record.settings, reading)
        with Workspace(settings.engine, settings.master) as workspace:
            return Fit(update_result(workspace, self._record, data, settings))

    def save(self, path: Path, *, overwrite: bool = False) -> None:
        """Store the fit as a folder, which appears whole or not at all."""
        with Workspace() as workspace:
            save_fit(
                self._record,
                workspace.output(os.fspath(path), "fit", overwrite),
                report=False,
            )

    def report(self, path: Path) -> None:
        """Write the report: one HTML file that needs no network."""
        from dcbms.present.report import render_report

        with Workspace() as workspace:
            storage, location = workspace.locate(os.fspath(path))
            if not location.lower().endswith((".html", ".htm")) and storage.entry(location):
                raise DcbmsError(
                    f"{location!r} exists and is not an HTML file. Name one, such as report.html."
                )
            storage.write(location, render_report(self._record).encode())

    def plots(self) -> "dict[str, Figure]":
        """The report's pictures as matplotlib figures, by name."""
        from dcbms.present.plots import all_plots

        return all_plots(self._record)

    def __repr__(self) -> str:
        from dcbms.present.terminal import summary_text

        return summary_text(self._record)

    def _repr_html_(self) -> str:
        from dcbms.present.report import render_summary

        return render_summary(self._record)
