"""Packets and bits as Markdown tables, with what they cannot be read without."""

from collections.abc import Mapping, Sequence
from typing import Any

from unfolded_gamp.reports.cells import rate_text, ratio_text, short_rate_text
from unfolded_gamp.reports.labels import label_of
from unfolded_gamp.reports.markdown import COLUMNS, literal, markdown_table, paragraph
from unfolded_gamp.reports.summaries import (
    BIT_ERRORS,
    INVENTED,
    LOST,
    PACKET_RATES,
    decoding,
    has_metric,
    operating_point,
    place_text,
    ranking_packets,
    threshold_notes,
)

Points = Sequence[Mapping[str, Any]]
_MEANING = (
    "Lost: sent, and missed or with a wrong bit. Invented: declared and not sent. "
    "The bit error rate is of the packets that each has found."
)
_TOLD = "The oracle is told the activity and the channels. Its bits include the weak packets that others miss."
_LOST = "Packets lost [95% interval]"


def packet_table(points: Points, place: Sequence[str] = ()) -> str:
    """For table.md. Nothing where no detector decodes. ``place`` has the title of a study's x."""
    titles = [*place, "Detector", "Decoder", *PACKET_RATES.values(), _ratio_title(points)]
    rows = _rows(points, place)
    return f"{_table(titles, rows)}\n\n{_notes(points)}" if rows else ""


def brief_packet_table(points: Points, place: Sequence[str] = ()) -> str:
    """As much of it as a terminal holds. Its notes say who has which decoder."""
    rows = _rows(points, place)
    if not rows:
        return ""
    ratio = _ratio_title(points)
    forms = [(f"{_LOST} (count)", [ratio]), (_LOST, [ratio]), (f"{_LOST} (count)", []), (_LOST, []), ("Lost", [])]
    tables = [_table([*place, "Detector", lost, "Invented", "BER", *last], rows) for lost, last in forms]
    table = next((table for table in tables if table.find("\n") <= COLUMNS), tables[-1])
    return f"{table}\n{_notes(points)}\n{_decoders_line(points)}"


def _table(titles: Sequence[str], rows: Sequence[Mapping[str, str]]) -> str:
    return markdown_table(titles, [[row.get(title, "-") for title in titles] for row in rows])


def _ratio_title(points: Points) -> str:
    return "Lost/first" if operating_point(points[0]) else "Both/first"


def _rows(points: Points, place: Sequence[str]) -> list[dict[str, str]]:
    rows = []
    for point in points:
        counted = ranking_packets(point)
        for name, summary in decoding(point).items():
            first, ratio = next(iter(point["detectors"].values())), summary.get(f"{counted}_over_first")
            row = {title: place_text(point) for title in place}
            row |= {PACKET_RATES[rate]: rate_text(summary, rate) for rate in PACKET_RATES if has_metric(summary, rate)}
            row |= {
                "Detector": label_of(name, point),
                "Decoder": summary["decode"],
                _LOST: rate_text(summary, LOST, counts=False),
                f"{_LOST} (count)": rate_text(summary, LOST),
                "Lost": short_rate_text(summary, LOST),
                "Invented": "-" if summary["bound"] else str(summary[f"{INVENTED}_counts"][0]),
                "BER": short_rate_text(summary, BIT_ERRORS),
                _ratio_title(points): ratio_text(ratio, counted, summary=summary, first=first),
            }
            rows.append(row)
    return rows


def _notes(points: Points) -> str:
    both = [] if operating_point(points[0]) else ["Both: packets lost or invented."]
    return paragraph(" ".join(packet_notes(points, both)))


def packet_notes(points: Points, further: Sequence[str] = ()) -> list[str]:
    """What the words mean, and what the oracle's packets are or why it has none."""
    notes = [*threshold_notes(points[0], LOST), _MEANING, *further]
    for point in filter(decoding, points):
        for summary in point["detectors"].values():
            if summary["bound"] and summary.get("decode"):
                notes.append(_TOLD)
            elif summary["bound"] and point["settings"]["scenario"].get("delay_spread"):
                notes.append("Under a delay spread the oracle's channels do not last, so it has no packet figures.")
    return list(dict.fromkeys(notes))


def _decoders_line(points: Points) -> str:
    by_method: dict[str, list[str]] = {}
    for point in points:
        for name, summary in decoding(point).items():
            by_method.setdefault(summary["decode"], []).append(literal(label_of(name, point)))
    parts = [f"Decoder {method}: {'; '.join(dict.fromkeys(labels))}." for method, labels in by_method.items()]
    return paragraph(" ".join(parts))
