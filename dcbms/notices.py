"""What a fit tells its user besides the answer: all that was left out, and each reason for doubt.

A notice must be true, rare, and say what to do. Its code says what kind it is and stays the same
from release to release, while its text may be reworded. docs/notices.md explains each code.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, get_args

from dcbms.text import shortened

Code = Literal[
    # Files
    "empty-files",
    "files-outside-partitions",
    "hidden-folders",
    "repeated-files",
    "unlisted-files",
    "column-not-in-files",
    "csv-encoding",
    "csv-title",
    "csv-units",
    "csv-totals",
    "csv-footnotes",
    "csv-doubtful-total",
    "csv-unnamed-column",
    "csv-column-format",
    "csv-missing-words",
    # Columns and terms
    "unusable-columns",
    "identifier-column",
    "empty-columns",
    "time-zone",
    "pooled-levels",
    "numbers-as-text",
    "levels-differ-in-case",
    "curve-needs-values",
    "constant-columns",
    "redundant-columns",
    "copied-terms",
    "aliased-terms",
    "aliased-columns",
    "too-many-columns",
    # Shrunken and absorbed terms
    "too-many-levels",
    "absorbed-columns",
    "single-row-levels",
    "far-levels",
    "unfitted-levels",
    "levels-not-converged",
    # Missing values
    "dropped-rows",
    "few-complete-rows",
    "dropped-for-excluded-terms",
    "filled-values",
    "filling-bias",
    "undefined-logarithm",
    # The screen and the subsets
    "planned-again",
    "cutoff-revised",
    "screened-rows",
    "many-screened-rows",
    "screened-levels",
    "update-screened-rows",
    "update-screened-levels",
    "far-subsets",
    "far-rows",
    "split-column-not-a-term",
    "robustness-failed",
    "too-few-groups",
    "subsets-without-vote",
    "median-not-converged",
    # Batches and updates
    "far-batches",
    "left-out-batches",
    "unmended-batches",
    "lasting-change",
    "new-columns",
    "outgrown-knots",
    "unscored-rows",
    # The model
    "binary-target",
    "impossible-targets",
    "simpler-family",
    "missed-curve",
    "skewed-target",
    "exact-fit",
    "g-prior-shrinkage",
    "cancelling-effects",
    "possible-leak",
    "prior-sensitive",
    "separation",
    "thin-support",
    "irls-not-converged",
    "stale-expansion",
    # Standard errors and intervals
    "fixed-dispersion",
    "rough-dispersion",
    "sampling-weights",
    "unmodelled-clusters",
    "few-clusters",
    "unclustered-errors",
    "repeated-clusters",
    "excluded-cluster-terms",
    "residuals-not-measured",
    "stale-residuals",
    # The search and the settings
    "sampled-models",
    "chains-not-converged",
    "unlisted-models",
    "unlimited-power-selection",
    "unused-setting",
    # Stored by a release that had no codes
    "unclassified",
]

OF_ONE_RUN: frozenset[Code] = frozenset(
    [
        *(code for code in get_args(Code) if code.startswith("csv-")),
        "empty-files",
        "files-outside-partitions",
        "hidden-folders",
        "repeated-files",
        "unlisted-files",
        "column-not-in-files",
        "planned-again",
        "cutoff-revised",
        "update-screened-rows",
        "update-screened-levels",
        "far-batches",
        "left-out-batches",
        "unmended-batches",
        "lasting-change",
        "new-columns",
        "unscored-rows",
        "impossible-targets",
    ]
)
"""The notices about the files and scans of one run, which the next update leaves to the history."""


@dataclass(frozen=True)
class Notice:
    """One thing that the user is told. A serious one puts the answer in doubt."""

    code: Code
    text: str
    serious: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", shortened(self.text))

    @property
    def severity(self) -> str:
        return "serious" if self.serious else "note"


def without_repeats(notices: Iterable[Notice]) -> tuple[Notice, ...]:
    """Keep the first notice of each text, since an update finds again what its fit found."""
    by_text: dict[str, Notice] = {}
    for notice in notices:
        by_text.setdefault(notice.text, notice)
    return tuple(by_text.values())
