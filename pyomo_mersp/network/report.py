"""A network's report, for a terminal or a notebook."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from pyomo_mersp.data.remarks import counted
from pyomo_mersp.network.answers import Answer
from pyomo_mersp.plots.fonts import columns_taken
from pyomo_mersp.problem.validation import MAX_VARIABLES

MEANINGS = {
    "MERSP": "twice the mutual information with the targets, in nats",
    "MESP": "the log-determinant of the chosen sites' covariance",
}
_UNSETTLED = (
    "The estimate of the covariance has not settled, so the best network may be another one. "
    "See the warning about it."
)
_ADVICE = {
    "unbounded": " See --nugget and --shrinkage.",
    "time_limit": " Allow more time.",
    "node_limit": " Allow more nodes.",
}
_MOST_TARGETS_LISTED = 30
_WORST_LISTED = 10
_WIDTH = 96
Column = tuple[str, str, str]  # heading, key, format; text has the format ""


class Listing(NamedTuple):
    rows: list[Answer]
    columns: list[Column]


Section = list[str | Listing]
Wording = Callable[[str], str]


def network_report(answer: Answer, worded: Wording = str) -> list[Section]:
    if answer["selected"] is None:
        return [[verdict(answer, answer["message"] + worded(_ADVICE.get(answer["status"], "")))]]
    title = f"Chose {len(answer['selected']):,} of {counted(answer['data']['candidates'], 'site')}"
    if answer["cost"] is not None:
        title += f", at a cost of {answer['cost']:,.10g}"
    opening: list[Section] = [[f"{title}."], _sites(answer), [_achieved(answer)]]
    details = [_targets(answer, worded), _alternatives(answer), *_validation(answer, worded)]
    return [*opening, *details, [verdict(answer, worded(_proof(answer)))]]


def as_text(sections: list[Section]) -> str:
    return "\n\n".join(
        "\n".join(part if isinstance(part, str) else _aligned(part) for part in section)
        for section in _filled(sections)
    )


def as_html(sections: list[Section]) -> str:
    parts = (part for section in _filled(sections) for part in section)
    body = "".join(f"<p>{escape(x)}</p>" if isinstance(x, str) else _tagged(x) for x in parts)
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'  # a name may hold a $


def _filled(sections: list[Section]) -> list[Section]:
    return [s for s in sections if all(isinstance(part, str) or part.rows for part in s)]


def by_variance(answer: Answer) -> bool:
    return answer["problem"] == "TargetVariance"


def verdict(answer: Answer, text: str) -> str:
    if not answer["data"]["settled"]:
        text = f"{_UNSETTLED} For the estimate as it stands: {text[0].lower()}{text[1:]}"
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)


def _sites(answer: Answer) -> Section:
    verb, style = ("removes", "#.4g") if by_variance(answer) else ("adds", ".4f")
    columns = [("site", "id", ""), ("name", "name", ""), ("group", "group", "")]
    columns += [("cost", "cost", ",.10g"), (verb, "gain", style)]
    table = Listing(answer["sites"], [*columns, ("lost if removed", "loss_if_removed", style)])
    effect = "removes variance that those above it leave"
    if not by_variance(answer):
        effect = "adds to those listed above it"
    return [table, f"  (A site {effect}. The loss assumes that all others stay.)"]


def _achieved(answer: Answer) -> str:
    if not by_variance(answer):
        return _information(answer)
    weights = [row.get("weight", 1) for row in answer["targets"]]
    before = np.average([row["sd_before"] ** 2 for row in answer["targets"]], weights=weights)
    where = counted(len(weights), "weighted " * ("weight" in answer["targets"][0]) + "target")
    if observed := len({row["id"] for row in answer["targets"]}.intersection(answer["selected"])):
        where += f", counting {observed} chosen as exact"
    least = answer["attainable"]
    floor = "" if least is None else f", and {math.sqrt(least):.4g} with all candidates"
    return (
        f"Mean variance at {where}: {answer['variance']:#.6g}."
        f"\nIts root, the typical error, is {answer['error']:#.4g}. It is {math.sqrt(before):#.4g} "
        f"with no site{floor}."
    )


def _information(answer: Answer) -> str:
    text = f"Entropy: {answer['entropy']:.6f} ({MEANINGS[answer['problem']]})."
    is_small = answer["data"]["candidates"] <= MAX_VARIABLES
    if answer["share"] is not None:
        text += (
            f"\nThat is {answer['share']:.1%} of the {answer['attainable']:.6f} that all "
            "candidates together would give."
        )
    elif answer["targets"] and answer["attainable"] is None and is_small:
        text += "\nAll candidates together would determine a target exactly, so no share is given."
    return text


def _targets(answer: Answer, worded: Wording) -> Section:
    listed, which = _few(answer["targets"], "sd_after")
    rows = [
        {**row, "cut": 1 - row["sd_after"] / row["sd_before"] if row["sd_before"] else None}
        for row in listed
    ]
    columns = [("target", "id", ""), ("name", "name", ""), ("before", "sd_before", "#.4g")]
    table = Listing(rows, [*columns, ("after", "sd_after", "#.4g"), ("reduction", "cut", ".1%")])
    return [f"Standard deviation at {worded(which)}, in the data's unit:", table]


def _few(targets: list[Answer], key: str) -> tuple[list[Answer], str]:
    if len(targets) <= _MOST_TARGETS_LISTED:
        return targets, "each target"
    worst = sorted(targets, key=lambda row: -row[key] if math.isfinite(row[key]) else 0)
    return worst[:_WORST_LISTED], f"the {_WORST_LISTED} worst targets (--json has all)"


def _validation(answer: Answer, worded: Wording) -> list[Section]:
    if not (validation := answer["validation"]):
        return []
    listed, which = _few(validation["targets"], "predicted")  # "real" would flatter greedy
    columns = [(key, key, "#.4g") for key in ("predicted", "real", "greedy")]
    errors: Section = [
        f"Error on held-out readings at {worded(which)}:",
        Listing([*listed, {**validation, "id": "(all)"}], [("target", "id", ""), *columns]),
        "  (Greedy adds the best site one at a time, up to the same size, and obeys no other "
        "rule.)",
    ]
    shares = {row["id"]: row["share"] for row in validation["chosen_again"]}
    chosen = answer["selected"]
    rivals = [site for site in shares if site not in chosen][: len(chosen)]
    rows = [
        {"id": site, "share": shares.get(site, 0), "chosen": "yes" if site in chosen else "no"}
        for site in sorted([*chosen, *rivals], key=lambda site: -shares.get(site, 0))
    ]
    table = Listing(rows, [("site", "id", ""), ("chosen", "chosen", ""), ("again", "share", ".0%")])
    again: Section = ["How often a site is chosen when the record is resampled:", table]
    return [errors, again] if shares else [errors]


def _alternatives(answer: Answer) -> Section:
    best = answer["selected"]
    rows = [
        {
            **entry,
            "rank": rank,
            "out": joined([site for site in best if site not in entry["selected"]]),
            "in": joined([site for site in entry["selected"] if site not in best]),
        }
        for rank, entry in enumerate(answer["pool"][1:], 2)
    ]
    value = (
        ("variance", "variance", "#.6g") if by_variance(answer) else ("entropy", "entropy", ".6f")
    )
    columns = [("rank", "rank", "d"), value, ("cost", "cost", ",.10g")]
    table = Listing(rows, [*columns, ("without", "out", ""), ("with", "in", "")])
    return ["Alternatives, as changes to the network above:", table]


def _proof(answer: Answer) -> str:
    is_open = answer["objective"] == "variance" and answer["status"] != "optimal"
    if not math.isfinite(answer["bound"]) or (is_open and answer["bound"] <= 0):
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


def joined(labels: Sequence[Any] | None) -> str | None:
    return ", ".join(map(str, labels)) if labels else None


def _columns(table: Listing) -> Iterator[tuple[list[str], bool]]:
    """The cells of each column that has a value at all, and whether they are numbers."""
    for heading, key, style in table.columns:
        if any(row[key] is not None for row in table.rows):
            yield [heading, *(_cell(row[key], style) for row in table.rows)], bool(style)


def _aligned(table: Listing) -> str:
    laid_out = []
    for cells, numeric in _columns(table):
        width = max(map(columns_taken, cells))
        pads = [" " * (width - columns_taken(cell)) for cell in cells]
        laid_out.append([p + c if numeric else c + p for c, p in zip(cells, pads, strict=True)])
    return "\n".join(("  " + "  ".join(line)).rstrip() for line in zip(*laid_out, strict=True))


def _tagged(table: Listing) -> str:
    laid_out = []
    for cells, numeric in _columns(table):
        style = f'style="text-align: {"right" if numeric else "left"}"'
        tags = ["th", *["td"] * len(table.rows)]
        laid_out.append(
            [f"<{t} {style}>{escape(c)}</{t}>" for t, c in zip(tags, cells, strict=True)]
        )
    rows = (f"<tr>{''.join(cells)}</tr>" for cells in zip(*laid_out, strict=True))
    return f"<table>{''.join(rows)}</table>"


def _cell(value: Any, style: str) -> str:
    absent = value is None or (isinstance(value, float) and not math.isfinite(value))
    return "-" if absent else format(value, style)
