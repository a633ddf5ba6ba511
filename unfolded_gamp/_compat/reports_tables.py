from collections.abc import Mapping, Sequence
from typing import Any

from unfolded_gamp.reports.cells import detector_cells
from unfolded_gamp.reports.markdown import COLUMNS, markdown_table


def narrow_table(header: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """The last columns are left out to fit 100, unless the first ``labels`` leave no room anyway. No cell is cut."""
    for count in range(len(header), labels + 1, -1):
        table = markdown_table(header[:count], [row[:count] for row in rows])
        if table.index("\n") <= COLUMNS:
            return table
    return markdown_table(header, rows)


def cells(summary: Mapping[str, Any]) -> dict[str, str]:
    return detector_cells(summary, first=dict(summary))
