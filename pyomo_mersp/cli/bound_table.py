"""Upper bounds for one size, side by side."""

import math
import time
from argparse import Namespace
from typing import Any

from pyomo_mersp.bounds import mersp_pair, upper_bound
from pyomo_mersp.bounds.hnlp.options import one_of
from pyomo_mersp.bounds.registry import METHODS
from pyomo_mersp.errors import InputError
from pyomo_mersp.network.answers import Answer
from pyomo_mersp.network.commentary import Commentary
from pyomo_mersp.network.study import Study
from pyomo_mersp.problem.validation import MAX_VARIABLES, checked_matrix


def bounds_answer(study: Study, arguments: Namespace, log: Commentary) -> Answer:
    """Without --bound, a bound that does not apply to the matrices is skipped with a note."""
    known = _named_rows()
    names = [one_of("--bound", name, tuple(known)) for name in arguments.bound or known]
    pair = _pair(study)
    rows, refusals, status = [], {}, "complete"
    try:
        for name in dict.fromkeys(names):
            log.progress(f"Computing {name} ...")
            try:
                rows.append(_row(name, known[name], pair, arguments.size))
            except InputError as error:
                if arguments.bound:
                    raise
                refusals[name] = error
    except KeyboardInterrupt:
        status = "interrupted"
    if status == "complete" and not rows:
        raise refusals[names[0]]
    for name, refusal in refusals.items():
        log.note(f"Skipped {name}: {refusal}")
    best = min((row["value"] for row in rows), default=None)
    status = "infeasible" if best == -math.inf else status
    return {"status": status, "size": arguments.size, "bound": best, "bounds": rows}


def _named_rows() -> dict[str, dict[str, Any]]:
    """The keywords of `upper_bound` behind each name."""
    return {
        f"{name}_{variant}" if variant else name: {"bound": name, **keywords}
        for name, method in METHODS.items()
        for variant, keywords in (method.variants or {"": {}}).items()
    }


def _pair(study: Study) -> tuple[Any, Any]:
    roles = study.roles
    if len(roles.labels) > MAX_VARIABLES:
        raise InputError(
            f"These bounds need a matrix, of at most {MAX_VARIABLES:,} variables and not "
            f"{len(roles.labels):,}. Shortlist the --candidates, or use solve, which gives a bound."
        )
    if roles.targets:
        return mersp_pair(study.covariance, roles.targets, labels=roles.labels)
    return checked_matrix(study.covariance, roles.labels)[0], None


def _row(name: str, keywords: dict[str, Any], pair: tuple[Any, Any], size: int) -> Answer:
    METHODS[keywords["bound"]].prepare()
    started = time.perf_counter()
    bound = upper_bound(*pair, size, **keywords)
    return {"name": name, "value": float(bound), "seconds": time.perf_counter() - started}
