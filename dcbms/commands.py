"""What each command of the command line does."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dcbms.datasets import Simulation
from dcbms.errors import DcbmsError
from dcbms.io.storage import ArrowStorage, child, redacted
from dcbms.jobfile import keys_for_predict, read_job
from dcbms.present.terminal import describe_prediction_accuracy, preview_predictions, print_summary
from dcbms.result.fit_result import FitResult
from dcbms.settings import HOW_TO_READ, for_predicting, for_updating, parse_settings
from dcbms.store import fit_files, json_values
from dcbms.store.atomic_output import Output
from dcbms.text import counted, printable
from dcbms.workflow.fit.first_fit import fit_table, refit_result
from dcbms.workflow.fit.update import update_result
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.plan.spelling import changed_settings
from dcbms.workflow.predict.output import open_output, write_output
from dcbms.workflow.predict.predictions import open_for_prediction
from dcbms.workflow.stored_fits import load_fit, save_fit


@dataclass(frozen=True)
class Result:
    summary: dict[str, Any]
    lines: list[str]
    record: FitResult | None = None
    everything: bool = False  # whether the summary lists every term and level

    def show(self) -> None:
        if self.record:
            print_summary(self.record, everything=self.everything)
        for line in self.lines:
            print(printable(line))


@dataclass(frozen=True)
class _Job:
    workspace: Workspace
    model: str
    inputs: list[str]
    values: dict[str, Any]  # the command line's, over the job file's
    path: str | None
    overwrite: bool

    def output(self, kind: str) -> Output:
        if self.path is None:
            raise DcbmsError("Name the folder to write with --output.")
        return self.workspace.output(self.path, kind, self.overwrite, self.inputs)

    def load(self) -> FitResult:
        return load_fit(self.workspace, self.model)


def run(command: str, given: dict[str, Any]) -> Result:
    with Workspace(given.get("engine", "auto"), given.get("master")) as workspace:
        job = _job_file(workspace, command, given)
        values = job | {
            name: value for name, value in given.items() if value != [] or name != "input"
        }
        workspace.engine, workspace.master = values.get("engine", "auto"), values.get("master")
        model, inputs = values.pop("model", ""), values.pop("input", [])
        path, overwrite = values.pop("output", None), values.pop("overwrite", False)
        return _COMMANDS[command](_Job(workspace, model, inputs, values, path, overwrite))


def _job_file(workspace: Workspace, command: str, given: dict[str, Any]) -> dict[str, Any]:
    """The keys of the job file that --config names. Takes that flag and --var out of `given`."""
    path, assignments = given.pop("config", None), given.pop("var", [])
    if path is None:
        if assignments:
            raise DcbmsError("--var fills in a job file, so it needs --config.")
        return {}
    if malformed := [text for text in assignments if "=" not in text]:
        raise DcbmsError(f"--var takes NAME=VALUE, not {malformed[0]!r}.")
    # A file beside the driver comes first: that is where spark-submit's --files puts it.
    storage, location = (
        (ArrowStorage(), os.path.abspath(path)) if os.path.isfile(path) else workspace.locate(path)
    )
    if storage.entry(location) is None:
        raise DcbmsError(f"There is no job file at {redacted(location)!r}.")
    content, variables = storage.read(location), dict(text.split("=", 1) for text in assignments)
    if command == "predict":
        return read_job(content, redacted(path), variables, partial(keys_for_predict, given=given))
    return read_job(content, redacted(path), variables)


def _described(record: FitResult, *lines: str) -> Result:
    return Result(json_values.encode(record.public_summary()), list(lines), record)


def _saved(record: FitResult, output: Output) -> Result:
    save_fit(record, output, report=True)
    return _described(
        record, "", f"Stored, with a report: {redacted(child(output.location, fit_files.REPORT))}"
    )


def _fit(job: _Job) -> Result:
    settings = parse_settings(job.values)
    output = job.output("fit")
    return _saved(fit_table(job.workspace, job.inputs or None, settings), output)


def _refit(job: _Job) -> Result:
    output = job.output("fit")
    return _saved(refit_result(job.load(), job.values), output)


def _update(job: _Job) -> Result:
    record, output = job.load(), job.output("fit")
    # The fit's own job file serves for its updates, as long as it still says what the fit did.
    # How to read is checked below, against the engine of this job and not the stored one.
    wanted = changed_settings(record, {n: v for n, v in job.values.items() if n not in HOW_TO_READ})
    changes = {
        name: value
        for name, value in job.values.items()
        if name in HOW_TO_READ or getattr(wanted, name) != getattr(record.settings, name)
    }
    updated = update_result(
        job.workspace, record, job.inputs or None, for_updating(record.settings, changes)
    )
    if updated is record and job.workspace.locate(job.model)[1] == output.location:
        return _described(record, "", "No new files: the fit is unchanged.")
    return _saved(updated, output)


def _predict(job: _Job) -> Result:
    record = job.load()
    if job.path is None:
        raise DcbmsError("Name the folder or the CSV file to write with --output.")
    output = open_output(job.workspace, job.path, job.overwrite, [*job.inputs, job.model])
    level, prefix = job.values.pop("level", 0.95), job.values.pop("prefix", "")
    settings = for_predicting(record.settings, job.values)
    table, predictor = open_for_prediction(
        job.workspace, record, job.inputs or None, settings, level, prefix
    )
    result, review = write_output(job.workspace, table, predictor, output, review=True)
    lines = [
        f"Wrote predictions for {counted(result['rows'], 'row')} to {redacted(output.location)}"
        + (", a Parquet folder" if isinstance(output, Output) else "")
    ]
    if review.head is not None:
        target = predictor.inputs.get(record.statistics.plan.design.target.column)
        lines += ["", *preview_predictions(review.head, predictor.fields.names, target), ""]
    if review.accuracy:
        lines.append(describe_prediction_accuracy(review.accuracy))
        result = result | {"accuracy": review.accuracy}
    return Result(result, [*lines, *(f"Warning: {warning}" for warning in result["warnings"])])


def _simulate(job: _Job) -> Result:
    simulation, output = Simulation(**job.values), job.output("simulation")
    simulation.write(output)
    lines = [
        f"Wrote {counted(simulation.rows, 'row')} to {redacted(output.location)}",
        simulation.equation,
    ]
    return Result({"rows": simulation.rows, "truth": simulation.truth}, lines)


_COMMANDS: dict[str, Callable[[_Job], Result]] = {
    "fit": _fit,
    "refit": _refit,
    "update": _update,
    "predict": _predict,
    "simulate": _simulate,
    "show": lambda job: replace(_described(job.load()), everything="all" in job.values),
}
