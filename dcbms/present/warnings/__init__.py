"""What a fit has to say about itself: everything dropped, and every reason for doubt.

A warning must be true, rare, and say what to do. Each module has those of one topic.
"""

from dcbms.present.warnings.columns import about_columns, about_the_fit
from dcbms.present.warnings.family import about_family
from dcbms.present.warnings.missing import about_missing
from dcbms.present.warnings.noise import about_noise
from dcbms.present.warnings.rows import about_rows
from dcbms.present.warnings.search import about_search
from dcbms.present.warnings.settings import about_settings
from dcbms.present.warnings.subsets import about_subsets
from dcbms.result.inference import Inference

_TOPICS = (
    about_missing,
    about_rows,
    about_subsets,
    about_columns,
    about_the_fit,
    about_noise,
    about_family,
    about_search,
    about_settings,
)


def all_warnings(outcome: Inference) -> list[str]:
    return [warning for topic in _TOPICS for warning in topic(outcome)]
