"""Answers as a person reads them."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from pyomo_mersp.cli.answers import Answer
from pyomo_mersp.data.remarks import counted
from pyomo_mersp.plots.fonts import columns_taken

_MEANINGS = {
    "MERSP": "twice the mutual information with the targets, in nats",
    "MESP": "the log-determinant of the chosen sites' covariance",
}
_WIDTH = 96
Column = tuple[str, str, str]  # heading, key, format; text has the format ""


def solve_text(answer: Answer) -> str:
    if answer["selected"] is None:
        return _paragraph(_no_network(answer))
    title = f"Chose {len(answer['selected']):,} of {counted(answer['data']['candidates'], 'site')}"
    if answer["cost"] is not None:
        title += f", at a cost of {answer['cost']:,.10g}"
    parts = [f"{title}.", _sites(answer), _information(answer), _targets(answer)]
    parts += [_alternatives(answer), _paragraph(_proof(answer))]
    return "\n\n".join(filter(None, parts))


def sweep_text(answer: Answer) -> str:
    rows = [
        {**row, "status": row["status"].replace("_", " "), "sites": _joined(row["selected"])}
        for row in answer["sizes"]
    ]
    columns = [("size", "size", "d"), ("entropy", "entropy", ".6f"), ("bound", "bound", ".6f")]
    columns += [("share", "share", ".1%"), ("cost", "cost", ",.10g")]
    table = _table(rows, [*columns, ("status", "status", ""), ("sites", "sites", "")])
    legend = f"The entropy is {_MEANINGS[answer['problem']]}."
    if answer["attainable"]:
        legend += " The share is of the information that all candidates together would give."
    return f"{table}\n\n{_paragraph(legend)}"


def bounds_text(answer: Answer) -> str:
    columns = [("bound", "name", ""), ("value", "value", ".6f"), ("seconds", "seconds", ".2f")]
    size = counted(answer["size"], "site")
    verdict = "No bound was finished."
    if answer["status"] == "infeasible":
        verdict = f"Every choice of {size} has a singular covariance, so none is feasible."
    elif answer["bound"] is not None:
        verdict = (
            f"No choice of {size} has an entropy above {answer['bound']:.6f}. "
            f"The entropy is {_MEANINGS[answer['problem']]}."
        )
    return "\n\n".join(filter(None, [_table(answer["bounds"], columns), _paragraph(verdict)]))


def _no_network(answer: Answer) -> str:
    advice = {
        "infeasible": "No network meets all the rules. Relax the size or one of them.",
        "unbounded": "See --nugget and --shrinkage.",
    }
    return f"{answer['message']} {advice.get(answer['status'], 'Allow more time.')}"


def _sites(answer: Answer) -> str:
    columns = [("site", "id", ""), ("name", "name", ""), ("group", "group", "")]
    columns += [("cost", "cost", ",.10g"), ("adds", "gain", ".4f")]
    table = _table(answer["sites"], [*columns, ("lost if removed", "loss_if_removed", ".4f")])
    legend = "  (A site adds to those listed above it. The loss assumes that all others stay.)"
    return table and f"{table}\n{legend}"


def _information(answer: Answer) -> str:
    text = f"Entropy: {answer['entropy']:.6f} ({_MEANINGS[answer['problem']]})."
    if answer["share"] is not None:
        text += (
            f"\nThat is {answer['share']:.1%} of the {answer['attainable']:.6f} that all "
            "candidates together would give."
        )
    elif answer["problem"] == "MERSP" and answer["attainable"] is None:
        text += "\nAll candidates together would determine a target exactly, so no share is given."
    return text


def _targets(answer: Answer) -> str:
    rows = [{**row, "cut": 1 - row["sd_after"] / row["sd_before"]} for row in answer["targets"]]
    columns = [("target", "id", ""), ("name", "name", ""), ("before", "sd_before", "#.4g")]
    table = _table(rows, [*columns, ("after", "sd_after", "#.4g"), ("reduction", "cut", ".1%")])
    return table and f"Standard deviation at each target, in the data's unit:\n{table}"


def _alternatives(answer: Answer) -> str:
    best = answer["selected"]
    rows = [
        {
            **entry,
            "rank": rank,
            "out": _joined([site for site in best if site not in entry["selected"]]),
            "in": _joined([site for site in entry["selected"] if site not in best]),
        }
        for rank, entry in enumerate(answer["pool"][1:], 2)
    ]
    columns = [("rank", "rank", "d"), ("entropy", "entropy", ".6f"), ("cost", "cost", ",.10g")]
    table = _table(rows, [*columns, ("without", "out", ""), ("with", "in", "")])
    return table and f"Alternatives, as changes to the network above:\n{table}"


def _proof(answer: Answer) -> str:
    if not math.isfinite(answer["bound"]):
        return f"{answer['message']} No bound on a better network is known yet."
    bound = f"{answer['bound']:.6f}"
    limit = f"For this covariance, no network within the rules has an entropy above {bound}"
    if answer["status"] == "optimal" and answer["gap"] < 2e-6:
        return f"{answer['message']} {limit}."
    return f"{answer['message']} {limit}, so at most {answer['gap']:.6f} is left to gain."


def _joined(labels: Sequence[Any] | None) -> str | None:
    return ", ".join(map(str, labels)) if labels else None


def _paragraph(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)


def _table(rows: list[Answer], columns: list[Column]) -> str:
    """Aligned columns, without those that have no value at all."""
    laid_out = []
    for heading, key, style in columns:
        if all(row[key] is None for row in rows):
            continue
        cells = [heading, *(_cell(row[key], style) for row in rows)]
        width = max(map(columns_taken, cells))
        pads = [" " * (width - columns_taken(cell)) for cell in cells]
        laid_out.append([p + c if style else c + p for c, p in zip(cells, pads, strict=True)])
    return "\n".join(("  " + "  ".join(line)).rstrip() for line in zip(*laid_out, strict=True))


def _cell(value: Any, style: str) -> str:
    absent = value is None or (isinstance(value, float) and not math.isfinite(value))
    return "-" if absent else format(value, style)
