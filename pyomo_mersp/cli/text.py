"""The answers of sweep and bounds as text, and any answer as JSON."""

import json
import math
from typing import Any

from pyomo_mersp.data.remarks import counted
from pyomo_mersp.network.answers import Answer
from pyomo_mersp.network.report import MEANINGS, Listing, as_text, by_variance, joined, verdict


def sweep_text(answer: Answer) -> str:
    rows = [
        {**row, "status": row["status"].replace("_", " "), "sites": joined(row["selected"])}
        for row in answer["sizes"]
    ]
    if by_variance(answer):
        columns = [("variance", "variance", "#.6g"), ("bound", "bound", "#.6g")]
        columns += [("error", "error", "#.4g")]
        legend = (
            "The variance is the mean over the targets, and the error its square root. The share "
            "is of the variance that all candidates together would remove."
        )
    else:
        columns = [("entropy", "entropy", ".6f"), ("bound", "bound", ".6f")]
        legend = f"The entropy is {MEANINGS[answer['problem']]}."
        if answer["attainable"]:
            legend += " The share is of the information that all candidates together would give."
    columns += [("share", "share", ".1%"), ("cost", "cost", ",.10g")]
    table = Listing(
        rows, [("size", "size", "d"), *columns, ("status", "status", ""), ("sites", "sites", "")]
    )
    return as_text([[table], [verdict(answer, answer["message"] or legend)]])


def bounds_text(answer: Answer) -> str:
    columns = [("bound", "name", ""), ("value", "value", ".6f"), ("seconds", "seconds", ".2f")]
    size = counted(answer["size"], "site")
    text = "No bound was finished."
    if answer["status"] == "infeasible":
        text = f"Every choice of {size} has a singular covariance, so none is feasible."
        text += f" {answer['message'] or ''}"
    elif answer["bound"] is not None:
        text = (
            f"No choice of {size} has an entropy above {answer['bound']:.6f}. "
            f"The entropy is {MEANINGS[answer['problem']]}."
        )
    return as_text([[Listing(answer["bounds"], columns)], [verdict(answer, text)]])


def as_json(answer: Answer) -> str:
    return json.dumps(_finite(answer), indent=2, allow_nan=False)


def _finite(value: Any) -> Any:
    """JSON has no infinity, so it becomes null."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
