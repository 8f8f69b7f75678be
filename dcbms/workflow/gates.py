"""The quality gates, which a finished fit, an update and an evaluation must pass."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dcbms.errors import ErrorCode, QualityGateError
from dcbms.result.fit_result import FitResult
from dcbms.settings import Settings
from dcbms.text import listed

Failure = tuple[ErrorCode, str]


def check_fit(result: FitResult) -> FitResult:
    """Hold a whole fit to its gates, and return it."""
    _raise_for(_failures_of_fit(result))
    return result


def check_update(result: FitResult) -> FitResult:
    """Hold an update's new rows to the gates, and then the whole fit. Return it."""
    update, settings = result.summary["update"], result.settings
    new = update["new_rows"]
    failures: list[Failure] = []
    if new["read"]:
        failures += _too_many_discarded(new, "new rows", settings)
    if new["read"] or any(each["code"] == "unscored-rows" for each in result.summary["notices"]):
        failures += _too_large_an_error(update["error_ratio"], settings)
    _raise_for([*failures, *_failures_of_fit(result)], update["left_out"])
    return result


def check_accuracy(error_ratio: float | None, settings: Settings) -> None:
    """Hold the error on new rows, over the fit's own, to `max_error_ratio`."""
    _raise_for(_too_large_an_error(error_ratio, settings))


def _raise_for(failures: Iterable[Failure], left_out: Sequence[str] = ()) -> None:
    """Name every failure. The error has the code of the first."""
    failures = list(failures)
    if not failures:
        return
    text = f"A quality gate failed: {'; '.join(text for _, text in failures)}."
    if left_out:
        text += f" The update found {listed(left_out)} far from the earlier batches."
    raise QualityGateError(text, failures[0][0], left_out)


def _failures_of_fit(result: FitResult) -> Iterator[Failure]:
    settings, rows, irls = result.settings, result.summary["rows"], result.statistics.irls
    yield from _too_many_discarded(rows, "rows", settings)
    if settings.min_rows is not None and rows["used"] < settings.min_rows:
        text = f"{rows['used']:,} rows were used, and `min_rows` is {settings.min_rows:,}"
        yield "min-rows", text
    chains = result.summary["convergence"]
    if settings.require_converged and chains and not chains["converged"]:
        text = f"the chains did not converge (R-hat {chains['r_hat']:.3f}); raise `draws`"
        yield "not-converged", text
    if settings.require_converged and not irls.converged:
        yield "not-converged", f"Newton's method did not settle in {irls.scans} scans"


def _too_many_discarded(
    rows: Mapping[str, Any], what: str, settings: Settings
) -> Iterator[Failure]:
    discarded = 1 - rows["used"] / rows["read"]
    if settings.max_discarded is not None and np.round(discarded, 15) > settings.max_discarded:
        text = (
            f"{discarded:.3%} of the {what} were discarded ({rows['missing']:,} missing,"
            f" {rows['screened']:,} screened, {rows['rejected']:,} rejected), and `max_discarded`"
            f" is {settings.max_discarded:g}"
        )
        yield "max-discarded", text


def _too_large_an_error(ratio: float | None, settings: Settings) -> Iterator[Failure]:
    most = settings.max_error_ratio
    if most is None or (ratio is not None and ratio <= most):
        return
    if ratio is None:
        found = "the new rows could not be scored against the fit's own error"
    else:
        found = f"the error on the new rows is {ratio:.3g} times the fit's own"
    yield "max-error-ratio", f"{found}, and `max_error_ratio` is {most:g}"
