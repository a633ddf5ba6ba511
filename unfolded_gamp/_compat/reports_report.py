from collections.abc import Mapping, Sequence
from typing import Any

from unfolded_gamp.evaluation.studies import Study
from unfolded_gamp.reports.rows import with_null_named, x_title
from unfolded_gamp.reports.tables import comparison_text as comparison_text
from unfolded_gamp.reports.tables import study_tables


def study_texts(study: Study, points: Sequence[Mapping[str, Any]]) -> tuple[str, str]:
    return study_tables(with_null_named(study, points), x_title(study))
