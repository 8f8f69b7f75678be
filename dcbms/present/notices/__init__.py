"""The notices that follow from a finished inference. Each module has those of one topic.

Notices about the files, the plan and the scans are made where those are, and come before these.
"""

from dcbms.notices import Notice
from dcbms.present.notices import assumptions, levels, rows, terms
from dcbms.result.inference import Inference

_TOPICS = (
    rows.about_filled_values,
    rows.about_dropped_rows,
    rows.about_screened_rows,
    rows.about_far_subsets,
    rows.about_robustness,
    terms.about_useless_columns,
    levels.about_levels,
    terms.about_aliases,
    terms.about_too_many_columns,
    terms.about_leaks,
    terms.about_close_fits,
    terms.about_separation,
    terms.about_thin_support,
    assumptions.about_the_dispersion,
    assumptions.about_unmodelled_clusters,
    assumptions.about_residuals,
    assumptions.about_clustered_errors,
    assumptions.about_the_prior,
    assumptions.about_irls,
    assumptions.about_the_search,
    assumptions.about_settings,
)


def notices_about(inference: Inference) -> list[Notice]:
    """List what the user should know of this inference, in the order in which it is shown."""
    return [notice for topic in _TOPICS for notice in topic(inference)]
