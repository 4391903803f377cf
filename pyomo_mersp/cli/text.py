"""Answers as a person reads them."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from pyomo_mersp.data.remarks import counted
from pyomo_mersp.network.answers import Answer
from pyomo_mersp.plots.fonts import columns_taken

_MEANINGS = {
    "MERSP": "twice the mutual information with the targets, in nats",
    "MESP": "the log-determinant of the chosen sites' covariance",
}
_UNSETTLED = (
    "The estimate of the covariance has not settled, so the best network may be another one. "
    "See the warning about it."
)
_MOST_TARGETS_LISTED = 30
_WORST_TARGETS_LISTED = 10
_WIDTH = 96
Column = tuple[str, str, str]  # heading, key, format; text has the format ""


def solve_text(answer: Answer) -> str:
    if answer["selected"] is None:
        return _verdict(answer, _no_network(answer))
    title = f"Chose {len(answer['selected']):,} of {counted(answer['data']['candidates'], 'site')}"
    if answer["cost"] is not None:
        title += f", at a cost of {answer['cost']:,.10g}"
    parts = [f"{title}.", _sites(answer), _achieved(answer), _targets(answer)]
    parts += [_alternatives(answer), _validation(answer), _verdict(answer, _proof(answer))]
    return "\n\n".join(filter(None, parts))


def sweep_text(answer: Answer) -> str:
    rows = [
        {**row, "status": row["status"].replace("_", " "), "sites": _joined(row["selected"])}
        for row in answer["sizes"]
    ]
    if _by_variance(answer):
        columns = [("variance", "variance", "#.6g"), ("bound", "bound", "#.6g")]
        columns += [("error", "error", "#.4g")]
        legend = (
            "The variance is the mean over the targets, and the error its square root. The share "
            "is of the variance that all candidates together would remove."
        )
    else:
        columns = [("entropy", "entropy", ".6f"), ("bound", "bound", ".6f")]
        legend = f"The entropy is {_MEANINGS[answer['problem']]}."
        if answer["attainable"]:
            legend += " The share is of the information that all candidates together would give."
    columns = [
        ("size", "size", "d"),
        *columns,
        ("share", "share", ".1%"),
        ("cost", "cost", ",.10g"),
    ]
    table = _table(rows, [*columns, ("status", "status", ""), ("sites", "sites", "")])
    return f"{table}\n\n{_verdict(answer, answer['message'] or legend)}"


def bounds_text(answer: Answer) -> str:
    columns = [("bound", "name", ""), ("value", "value", ".6f"), ("seconds", "seconds", ".2f")]
    size = counted(answer["size"], "site")
    verdict = "No bound was finished."
    if answer["status"] == "infeasible":
        verdict = f"Every choice of {size} has a singular covariance, so none is feasible."
        verdict += f" {answer['message'] or ''}"
    elif answer["bound"] is not None:
        verdict = (
            f"No choice of {size} has an entropy above {answer['bound']:.6f}. "
            f"The entropy is {_MEANINGS[answer['problem']]}."
        )
    return "\n\n".join(filter(None, [_table(answer["bounds"], columns), _verdict(answer, verdict)]))


def _by_variance(answer: Answer) -> bool:
    return answer["problem"] == "TargetVariance"


def _verdict(answer: Answer, text: str) -> str:
    if not answer["data"]["settled"]:
        text = f"{_UNSETTLED} For the estimate as it stands: {text[0].lower()}{text[1:]}"
    return _paragraph(text)


def _no_network(answer: Answer) -> str:
    advice = {
        "unbounded": "See --nugget and --shrinkage.",
        "time_limit": "Allow more time.",
        "node_limit": "Allow more nodes.",
    }
    return f"{answer['message']} {advice.get(answer['status'], '')}"


def _sites(answer: Answer) -> str:
    verb, style = ("removes", "#.4g") if _by_variance(answer) else ("adds", ".4f")
    columns = [("site", "id", ""), ("name", "name", ""), ("group", "group", "")]
    columns += [("cost", "cost", ",.10g"), (verb, "gain", style)]
    table = _table(answer["sites"], [*columns, ("lost if removed", "loss_if_removed", style)])
    effect = "removes variance that those above it leave"
    if not _by_variance(answer):
        effect = "adds to those listed above it"
    return table and f"{table}\n  (A site {effect}. The loss assumes that all others stay.)"


def _achieved(answer: Answer) -> str:
    if not _by_variance(answer):
        return _information(answer)
    before = sum(row["sd_before"] ** 2 for row in answer["targets"]) / len(answer["targets"])
    where = counted(len(answer["targets"]), "target")
    if observed := len({row["id"] for row in answer["targets"]}.intersection(answer["selected"])):
        where += f", counting {observed} chosen as exact"
    return (
        f"Mean variance at {where}: {answer['variance']:#.6g}."
        f"\nIts root, the typical error, is {answer['error']:#.4g}. It is {math.sqrt(before):#.4g} "
        f"with no site, and {math.sqrt(answer['attainable']):.4g} with all candidates."
    )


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
    listed, which = _few(answer["targets"], "sd_after")
    rows = [
        {**row, "cut": 1 - row["sd_after"] / row["sd_before"] if row["sd_before"] else None}
        for row in listed
    ]
    columns = [("target", "id", ""), ("name", "name", ""), ("before", "sd_before", "#.4g")]
    table = _table(rows, [*columns, ("after", "sd_after", "#.4g"), ("reduction", "cut", ".1%")])
    return table and f"Standard deviation at {which}, in the data's unit:\n{table}"


def _few(targets: list[Answer], key: str) -> tuple[list[Answer], str]:
    if len(targets) <= _MOST_TARGETS_LISTED:
        return targets, "each target"
    worst = sorted(targets, key=lambda row: -row[key] if math.isfinite(row[key]) else 0)
    return worst[
        :_WORST_TARGETS_LISTED
    ], f"the {_WORST_TARGETS_LISTED} worst targets (--json has all)"


def _validation(answer: Answer) -> str:
    if not (validation := answer["validation"]):
        return ""
    listed, which = _few(validation["targets"], "predicted")  # "real" would flatter greedy
    columns = [
        ("target", "id", ""),
        *((key, key, "#.4g") for key in ("predicted", "real", "greedy")),
    ]
    text = (
        f"Error on held-out readings at {which}:\n"
        f"{_table([*listed, {**validation, 'id': '(all)'}], columns)}\n"
        "  (Greedy adds the best site one at a time, up to the same size, and obeys no other rule.)"
    )
    shares = {row["id"]: row["share"] for row in validation["chosen_again"]}
    chosen = answer["selected"]
    rivals = [site for site in shares if site not in chosen][: len(chosen)]
    rows = [
        {"id": site, "share": shares.get(site, 0), "chosen": "yes" if site in chosen else "no"}
        for site in sorted([*chosen, *rivals], key=lambda site: -shares.get(site, 0))
    ]
    table = _table(rows, [("site", "id", ""), ("chosen", "chosen", ""), ("again", "share", ".0%")])
    if shares:
        text += f"\n\nHow often a site is chosen when the record is resampled:\n{table}"
    return text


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
    value = (
        ("variance", "variance", "#.6g") if _by_variance(answer) else ("entropy", "entropy", ".6f")
    )
    columns = [("rank", "rank", "d"), value, ("cost", "cost", ",.10g")]
    table = _table(rows, [*columns, ("without", "out", ""), ("with", "in", "")])
    return table and f"Alternatives, as changes to the network above:\n{table}"


def _proof(answer: Answer) -> str:
    if not math.isfinite(answer["bound"]):
        return f"{answer['message']} No bound on a better network is known yet."
    opening = f"{answer['message']} For this covariance, no network within the rules"
    bound, gap, objective = answer["bound"], answer["gap"], answer["objective"]
    optimal = answer["status"] == "optimal"
    if objective == "entropy":
        rest = "" if optimal and gap < 2e-6 else f", so at most {gap:.6f} is left to gain"
        return f"{opening} has an entropy above {bound:.6f}{rest}."
    if objective == "variance":
        floor, rest = math.sqrt(max(bound, 0)), ""
        if floor < 0.9995 * answer["error"]:
            rest = f", which is {1 - floor / answer['error']:.1%} less than this one's"
        return f"{opening} has a typical error below {floor:#.4g}{rest}."
    limit, option = f"costs less than {bound:,.6g}", "--budget"
    if objective == "size":
        limit, option = f"has fewer than {counted(math.ceil(bound - 1e-6), 'site')}", "--size"
    return (
        f"{opening} that is accurate enough {limit}. For the most accurate one of this "
        f"{objective}, give {option} in place of --max-error."
    )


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
