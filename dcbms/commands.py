"""What each command of the command line does, once cli.py has parsed its arguments.

A command names its output before it reads any rows, so that a wrong path fails at once.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dcbms.command_settings import OF_UPDATE, for_evaluating, for_predicting, for_updating
from dcbms.datasets import Simulation
from dcbms.errors import SettingsError
from dcbms.io.storage import ArrowStorage, Storage, child, redact
from dcbms.jobfile import fill_in_job, keys_for_other_rows, parse_job
from dcbms.limits import LIMITS, require_within
from dcbms.present.terminal import (
    accuracy_lines,
    describe_prediction_accuracy,
    preview_predictions,
    print_summary,
)
from dcbms.result.fit_result import FitResult
from dcbms.settings import parse_settings
from dcbms.store import fit_files
from dcbms.store.atomic_output import OutputFolder
from dcbms.text import counted, printable
from dcbms.workflow.fit.first_fit import fit_table
from dcbms.workflow.fit.refit import changed_settings, refit_result
from dcbms.workflow.inputs.workspace import Workspace
from dcbms.workflow.predict.evaluation import evaluate_table
from dcbms.workflow.predict.output import open_output, write_output
from dcbms.workflow.predict.predictions import open_for_prediction
from dcbms.workflow.stored_fits import load_fit, save_fit
from dcbms.workflow.update.update import update_result


@dataclass(frozen=True)
class CommandResult:
    """What a finished command prints: `summary` under --json, and otherwise a fit and `lines`."""

    summary: dict[str, Any]
    lines: list[str]
    fit: FitResult | None = None
    everything: bool = False  # whether every term and level of the fit is listed
    code: str = "done"  # for a scheduler, as an error has one
    batches: Sequence[str] = ()  # that an update has left out

    def show(self) -> None:
        """Print the result for a person to read."""
        if self.fit:
            print_summary(self.fit, everything=self.everything)
        for line in self.lines:
            print(printable(line))


@dataclass(frozen=True)
class _Job:
    """What a command was asked to do, by its arguments and its job file together."""

    workspace: Workspace
    model_path: str
    inputs: list[str]
    output_path: str | None
    overwrite: bool
    options: dict[str, Any]  # the settings, and the command's other flags

    def open_output(self, kind: str) -> OutputFolder:
        """Check that the output, a "fit" or a "simulation", may be written."""
        if self.output_path is None:
            raise SettingsError("Name the folder to write with --output.")
        return self.workspace.output(self.output_path, kind, self.overwrite, self.inputs)

    def load_model(self) -> FitResult:
        """Load the stored fit that the argument MODEL names."""
        return load_fit(self.workspace, self.model_path)


def run(command: str, arguments: dict[str, Any]) -> CommandResult:
    """Run a command. Its `arguments`, by name, override the keys of its job file."""
    arguments = dict(arguments)
    job_file = arguments.pop("config", None)
    assignments = arguments.pop("var", [])
    if arguments.get("input") == []:  # none was named, so the job file's holds
        del arguments["input"]

    with Workspace(arguments.get("engine", "auto"), arguments.get("master")) as workspace:
        options = arguments
        if job_file is not None:
            options = _read_job_file(workspace, job_file, assignments, command, arguments)
            options |= arguments
        elif assignments:
            raise SettingsError("--var fills in a job file, so it needs --config.")
        # The workspace was needed to read the job file, which may itself say where to run.
        workspace.engine = options.get("engine", "auto")
        workspace.master = options.get("master")
        job = _Job(
            workspace=workspace,
            model_path=options.pop("model", ""),
            inputs=options.pop("input", []),
            output_path=options.pop("output", None),
            overwrite=options.pop("overwrite", False),
            options=options,
        )
        return _COMMANDS[command](job)


def _read_job_file(
    workspace: Workspace, path: str, assignments: list[str], command: str, arguments: dict[str, Any]
) -> dict[str, Any]:
    """Read the keys that this command takes from a job file, with the `assignments` of --var."""
    variables = {}
    for assignment in assignments:
        if "=" not in assignment:
            raise SettingsError(f"--var takes NAME=VALUE, not {assignment!r}.")
        name, value = assignment.split("=", 1)
        variables[name] = value

    # A file beside the driver comes first: that is where spark-submit's --files puts it.
    storage: Storage
    if os.path.isfile(path):
        storage, location = ArrowStorage(), os.path.abspath(path)
    else:
        storage, location = workspace.locate(path)
    entry = storage.entry(location)
    if entry is None:
        raise SettingsError(f"There is no job file at {redact(location)!r}.")
    require_within(entry.size, LIMITS.text_characters, f"The job file {redact(path)!r}", "bytes")

    keys = parse_job(storage.read(location), redact(path))
    if command in ("predict", "evaluate"):
        keys = keys_for_other_rows(keys, arguments, command)
    return fill_in_job(keys, redact(path), variables)


def _describe_fit(fit: FitResult, *lines: str, everything: bool = False) -> CommandResult:
    return CommandResult(
        fit_files.as_json_values(fit.public_summary()), list(lines), fit, everything
    )


def _save_and_describe(fit: FitResult, output: OutputFolder) -> CommandResult:
    save_fit(fit, output, report=True)
    report = redact(child(output.location, fit_files.REPORT))
    return _describe_fit(fit, "", f"Stored, with a report: {report}")


def _run_fit(job: _Job) -> CommandResult:
    settings = parse_settings(job.options)
    output = job.open_output("fit")
    fit = fit_table(job.workspace, job.inputs or None, settings)
    return _save_and_describe(fit, output)


def _run_refit(job: _Job) -> CommandResult:
    output = job.open_output("fit")
    fit = refit_result(job.load_model(), job.options)
    return _save_and_describe(fit, output)


def _run_update(job: _Job) -> CommandResult:
    output = job.open_output("fit")
    fit = load_fit(job.workspace, job.model_path, before=output.location)
    settings = for_updating(fit.settings, _drop_repeated_settings(fit, job.options))
    updated = update_result(job.workspace, fit, job.inputs or None, settings)
    if updated is not fit:
        left_out = updated.summary["update"]["left_out"]
        code = "left-out-batches" if left_out else "done"
        return replace(_save_and_describe(updated, output), code=code, batches=left_out)
    _, model_location = job.workspace.locate(job.model_path)
    in_place = model_location == output.location
    done = _describe_fit(fit) if in_place else _save_and_describe(fit, output)
    lines = ["", "No new files: the fit is unchanged.", *done.lines[1:]]
    return replace(done, lines=lines, code="no-new-files")


def _drop_repeated_settings(fit: FitResult, options: dict[str, Any]) -> dict[str, Any]:
    """Drop the settings that only repeat the fit's, so that its job file serves for its updates.

    Those that an update takes are all kept. The ones that say how to read are to be checked against
    the engine of this job, and not the stored one.
    """
    others = {name: value for name, value in options.items() if name not in OF_UPDATE}
    wanted = changed_settings(fit, others)
    repeated = {name for name in others if getattr(wanted, name) == getattr(fit.settings, name)}
    return {name: value for name, value in options.items() if name not in repeated}


def _run_predict(job: _Job) -> CommandResult:
    fit = job.load_model()
    if job.output_path is None:
        raise SettingsError("Name the folder or the CSV file to write with --output.")
    protected = [*job.inputs, job.model_path]
    output = open_output(job.workspace, job.output_path, job.overwrite, protected)
    level = job.options.pop("level", 0.95)
    prefix = job.options.pop("prefix", "")
    unknown = job.options.pop("unknown", "null")
    settings = for_predicting(fit.settings, job.options)
    table, predictor = open_for_prediction(
        job.workspace, fit, job.inputs or None, settings, level, prefix, unknown
    )
    summary, review = write_output(job.workspace, table, predictor, output, review=True)

    rows = counted(summary["rows"], "row")
    heading = f"Wrote predictions for {rows} to {redact(output.location)}"
    if isinstance(output, OutputFolder):
        heading += ", a Parquet folder"
    lines = [heading]
    if review.head is not None:
        target = predictor.inputs.get(fit.statistics.plan.design.target.column)
        lines += ["", *preview_predictions(review.head, predictor.fields.names, target), ""]
    if review.accuracy:
        lines.append(describe_prediction_accuracy(review.accuracy))
        summary = summary | {"accuracy": review.accuracy}
    lines += [f"Warning: {warning}" for warning in summary["warnings"]]
    return CommandResult(summary, lines)


def _run_evaluate(job: _Job) -> CommandResult:
    fit = job.load_model()
    by, unknown = job.options.pop("by", []), job.options.pop("unknown", "null")
    settings = for_evaluating(fit.settings, job.options)
    accuracy = evaluate_table(job.workspace, fit, job.inputs or None, settings, by, unknown)
    groups = []
    if by:
        figures: list[Any] = accuracy.table.to_dict("records")
        groups = [{"group": each} | own for each, own in zip(accuracy.labels, figures, strict=True)]
    summary = {**accuracy.overall, "groups": groups, "warnings": accuracy.warnings}
    lines = accuracy_lines(list(dict.fromkeys(by)), groups, accuracy.overall)
    lines += [f"Warning: {warning}" for warning in accuracy.warnings]
    return CommandResult(fit_files.as_json_values(summary), lines)


def _run_show(job: _Job) -> CommandResult:
    return _describe_fit(job.load_model(), everything="all" in job.options)


def _run_simulate(job: _Job) -> CommandResult:
    simulation = Simulation(**job.options)
    output = job.open_output("simulation")
    simulation.write(output)
    lines = [
        f"Wrote {counted(simulation.rows, 'row')} to {redact(output.location)}",
        simulation.equation,
    ]
    return CommandResult({"rows": simulation.rows, "truth": simulation.truth}, lines)


_COMMANDS: dict[str, Callable[[_Job], CommandResult]] = {
    "fit": _run_fit,
    "refit": _run_refit,
    "update": _run_update,
    "predict": _run_predict,
    "evaluate": _run_evaluate,
    "show": _run_show,
    "simulate": _run_simulate,
}
