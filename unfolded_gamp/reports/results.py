"""An evaluation's results, as Python and a notebook get them."""

from typing import Any

from matplotlib.figure import Figure

from unfolded_gamp.evaluation.studies import Study
from unfolded_gamp.reports import plots, report, study_plots


class Results(dict[str, Any]):
    """The content of results.json. It shows as the table that the command prints; ``dict(results)`` shows all."""

    def __repr__(self) -> str:
        if "study" in self:
            _, brief = report.study_texts(Study(**self["study"]), self["points"])
            return brief
        return report.comparison_text(self)

    def plot(self) -> Figure:
        """A study's figure, or a comparison's EDR after each iteration."""
        if "study" in self:
            return study_plots.plot_study(Study(**self["study"]), self["points"])
        return plots.plot_by_iteration(self)
