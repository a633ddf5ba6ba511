"""An evaluation's results, as Python and a notebook get them."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from matplotlib.figure import Figure

from unfolded_gamp.evaluation.studies import Study
from unfolded_gamp.reports import plots, study_plots, tables
from unfolded_gamp.reports.comparison_charts import traced_quantities
from unfolded_gamp.reports.labels import with_labels
from unfolded_gamp.reports.rows import with_null_named, x_title


class Results(dict[str, Any]):
    """The content of results.json. It shows as the table that the command prints; ``dict(results)`` shows all."""

    def __repr__(self) -> str:
        if "study" in self:
            study, points = study_of(self)
            _, brief = tables.study_tables(with_null_named(study, points), x_title(study))
            return brief
        return tables.comparison_text(self)

    def plot(self) -> Figure:
        """A study's figure, or a comparison's packets; without data, its EDR and NMSE after each iteration."""
        if "study" in self:
            return study_plots.plot_study(*study_of(self))
        return plots.plot_packets(self) or plots.plot_by_iteration(self, traced_quantities(self))


def study_of(results: Mapping[str, Any]) -> tuple[Study, list[Mapping[str, Any]]]:
    """The study, and its points with their labels. Settings that only a later release knows are passed over."""
    known = {field.name for field in fields(Study)}
    study = Study(**{key: value for key, value in results["study"].items() if key in known})
    return study, with_labels(results["points"], results.get("labels"))
