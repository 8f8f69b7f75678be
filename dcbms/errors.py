"""Errors that the user can mend. Each has a code for schedulers, which docs/nightly.md lists."""

from collections.abc import Sequence
from typing import Literal

from dcbms.text import shortened

ErrorCode = Literal[
    "bad-input",
    "bad-settings",
    "bad-fit",
    "bad-output",
    "needs-rescan",
    "out-of-memory",
    "max-discarded",
    "max-error-ratio",
    "min-rows",
    "not-converged",
]


class DcbmsError(Exception):
    """Base of every error that the user can mend. Its `code` stays the same between releases."""

    code: ErrorCode = "bad-input"
    batches: Sequence[str] = ()  # the partition folders or files that an update has left out

    def __init__(self, *sentences: object) -> None:
        super().__init__(*(shortened(str(sentence)) for sentence in sentences))


class SettingsError(DcbmsError):
    """An argument, a setting or a job file is wrong."""

    code = "bad-settings"


class StoredFitError(DcbmsError):
    """A stored fit is missing, damaged or too new."""

    code = "bad-fit"


class OutputError(DcbmsError):
    """The output cannot be written where it was asked for."""

    code = "bad-output"


class NeedsRescanError(DcbmsError):
    """An update cannot simply add new files, for the `reason` that a sentence gives."""

    code = "needs-rescan"

    def __init__(self, reason: str, advice: str = "Fit the table again.") -> None:
        super().__init__(reason, advice)
        self.reason, self._advice = self.args

    def __str__(self) -> str:
        rescan = "With `rescan` (--rescan), an update does so and keeps the history."
        return f"{self.reason} {self._advice} {rescan}"


class QualityGateError(DcbmsError):
    """The fit ran, but fell short of a quality gate that the user set."""

    def __init__(
        self, message: str, code: ErrorCode = "bad-input", batches: Sequence[str] = ()
    ) -> None:
        super().__init__(message)
        self.code, self.batches = code, batches
