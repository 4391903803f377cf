"""The checkpoint file: a line of JSON that names and checks it, then a line with the state."""

import hashlib
import json
from typing import Any

import numpy as np

from pyomo_mersp.errors import CheckpointError
from pyomo_mersp.problem.program import Program, Solution
from pyomo_mersp.search.driver.frontier import OpenNode
from pyomo_mersp.search.driver.progress import Milestone
from pyomo_mersp.search.driver.state import SearchState
from pyomo_mersp.search.explorer import Decision, NodeRecord, Subproblem, Unproven

FORMAT = "pyomo_mersp checkpoint"
VERSION = 3  # version 2 has no ranges or relations, and version 1 no "unproven" either

Snapshot = dict[str, Any]


def fingerprint(program: Program) -> str:
    """Equal for programs with equal numbers, on any machine. Names and labels do not count."""
    rows = program.rows.tocsr(copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    parts: list[Any] = [program.lower, program.upper, program.integer, program.objective]
    parts += [[program.constant, program.sign], program.row_lower, program.row_upper]
    parts += [rows.indptr, rows.indices, rows.data]
    for selection in program.selections:
        parts += [*selection.instance.defining_numbers, selection.columns]
        parts.append([selection.entropy_column, selection.min_size, selection.max_size])
    digest = hashlib.sha256()
    for part in parts:
        array = np.ascontiguousarray(np.asarray(part, dtype=float) + 0.0, dtype="<f8")  # no -0.0
        digest.update(str(array.shape).encode())
        digest.update(array.reshape(-1).data)
    if program.remainder is not None:
        digest.update(program.remainder.fingerprint().encode())
    return digest.hexdigest()


def encode(snapshot: Snapshot) -> bytes:
    body = json.dumps(snapshot, separators=(",", ":"), default=_plain).encode()
    header = {"format": FORMAT, "version": VERSION, "sha256": hashlib.sha256(body).hexdigest()}
    return json.dumps(header).encode() + b"\n" + body + b"\n"


def decode(content: bytes) -> Snapshot:
    """Raises CheckpointError with what is wrong, worded to follow the file's name."""
    first_line, _, body = content.partition(b"\n")
    try:
        header = json.loads(first_line)
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise CheckpointError("is damaged, or is not a checkpoint")
    if header.get("version") not in range(1, VERSION + 1):
        raise CheckpointError(
            f"has format version {header.get('version')!r}, and this release reads 1 to {VERSION}"
        )
    if header.get("sha256") != hashlib.sha256(body.strip()).hexdigest():
        raise CheckpointError("is damaged: its checksum does not match")
    return {"first_version": header["version"]} | json.loads(body)


def capture(state: SearchState) -> Snapshot:
    """A consistent copy, in which subproblems that are being searched count as open."""
    with state.lock:
        return {
            "solutions": state.pool.solutions(),
            "cutoff": state.pool.cutoff,
            "bound": state.proven_bound,
            "unproven": state.unproven,
            "open": [
                (s.state, s.bound, s.size, s.share, s.depth, tree_node, *s.ranges)
                for s, tree_node in state.open_nodes()
            ],
            "nodes": state.nodes,
            "effort": state.effort,
            "seconds": state.resumed_seconds + state.seconds,
            "share_done": state.share_done,
            "counts": dict(state.counts),
            "history": list(state.history.milestones),
            "tree": {
                "records": list(state.tree.records),
                "counts": list(state.tree.counts),
                "folded": sorted(state.tree.folded),
                "visits_on_record": state.tree.visits_on_record,
            },
        }


def restore_solutions(snapshot: Snapshot, state: SearchState) -> bool:
    """False if one is refused, so that what the saved search discarded for its sake matters."""
    for objective, values in snapshot["solutions"]:
        state.offer(Solution(objective, np.array(values, dtype=float)))
    refused, state.unproven = state.unproven, Unproven()
    return refused == Unproven()


def revalued(snapshot: Snapshot, program: Program) -> list[Solution]:
    """The saved solutions that are feasible with this program's matrices in place of theirs."""
    found = []
    for _, saved in snapshot["solutions"]:
        if len(values := np.array(saved, dtype=float)) == len(program.lower):
            for block in program.selections:
                chosen = np.flatnonzero(values[block.columns] > 0.5)
                values[block.entropy_column] = block.instance.value(chosen)
            if np.isfinite(values).all() and program.feasibility.violation(values) is None:
                found.append(Solution(float(program.objective_terms(values).sum()), values))
    return found


def restore_search(snapshot: Snapshot, state: SearchState) -> None:
    state.pool.cutoff = max(state.pool.cutoff, snapshot["cutoff"])
    if state.proves_global:
        state.proven_bound = snapshot["bound"]
    state.unproven = Unproven(*snapshot.get("unproven", ()))
    state.frontier.clear()
    for digits, bound, size, share, depth, tree_node, *ranges in snapshot["open"]:
        node = Subproblem(bytes(map(int, digits)), bound, size, share, depth)
        state.frontier.extend(
            [OpenNode(node._replace(ranges=tuple(map(tuple, ranges))), tree_node)]
        )
    state.nodes = state.resumed_nodes = snapshot["nodes"]
    state.effort = snapshot["effort"]
    state.resumed_seconds = snapshot["seconds"]
    state.share_done = snapshot["share_done"]
    state.counts.update(snapshot["counts"])
    state.history.milestones = [Milestone(*milestone) for milestone in snapshot["history"]]
    tree = snapshot["tree"]
    state.tree.records = [_record(NodeRecord(*fields)) for fields in tree["records"]]
    state.tree.counts = tree["counts"]
    state.tree.folded = set(tree["folded"])
    state.tree.visits_on_record = tree["visits_on_record"]


def _record(stored: NodeRecord) -> NodeRecord:
    return stored._replace(
        decision=stored.decision and Decision(*stored.decision),
        fixed_in=tuple(stored.fixed_in),
        fixed_out=tuple(stored.fixed_out),
    )


def _plain(value: bytes | np.ndarray | np.generic) -> Any:
    if isinstance(value, bytes):
        return value.hex()[1::2]  # a state, as one digit per position
    return value.tolist()
