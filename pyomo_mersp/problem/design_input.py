"""From the arguments of an OptimalDesign to its instance, or to an error that names the fault."""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_mersp.errors import IllConditionedError, InputError
from pyomo_mersp.problem.arrays import (
    Floats,
    Ints,
    correlation,
    deviations,
    submatrix,
    zero_eigenvalue,
)
from pyomo_mersp.problem.conditioning import EPSILON, LARGEST_VALUE_ERROR
from pyomo_mersp.problem.design import DesignInstance, Root
from pyomo_mersp.problem.labels import Labels, checked_labels, listed, positions_of
from pyomo_mersp.problem.operators import Covariance, order_of, own_labels, real_numbers
from pyomo_mersp.problem.validation import SYMMETRY_TOLERANCE
from pyomo_mersp.problem.variance import target_shares

MOST_REPEATS, MOST_PARAMETERS = 1_000_000, 2000
ROUNDED = " An information matrix holds half the digits of its Jacobian, so regressors= may help."


class _Candidates(NamedTuple):
    labels: Labels
    parameters: Labels | None
    factors: Floats
    owners: Ints
    resolution: float
    given: list[Any]  # the user's own numbers, which are equal on every machine


def design_instance(
    regressors: Any = None,
    information: Any = None,
    noise: Any = 1.0,
    prior: Any = None,
    groups: Any = None,
    repeats: Any = 1,
    criterion: Any = "entropy",
    targets: Any = None,
    weights: Any = None,
    labels: Any = None,
) -> DesignInstance:
    if (regressors is None) == (information is None):
        raise InputError("OptimalDesign needs regressors= or information=, by keyword, not both.")
    if not isinstance(criterion, str) or criterion not in ("entropy", "variance"):
        raise InputError(
            "criterion must be 'entropy' (D-optimality) or 'variance' (A-optimality, or "
            f"I-optimality with targets=regressors), not {criterion!r}."
        )
    if criterion == "entropy" and (targets is not None or weights is not None):
        raise InputError(
            "targets and weights are for criterion='variance'. Set that, or drop them."
        )
    if information is None:
        found = _from_regressors(regressors, noise, groups, labels)
    elif groups is None and np.ndim(noise) == 0 and noise == 1:
        found = _from_information(information, labels)
    else:
        raise InputError("noise and groups are for regressors: information already holds both.")
    factors, order = found.factors, found.factors.shape[1]
    if order > MOST_PARAMETERS:
        raise InputError(
            f"There are {order:,} parameters, and the limit is {MOST_PARAMETERS:,}. regressors "
            "has a row for each reading. For a field, use inverse_problem_covariance."
        )
    parameters = found.parameters or (None if prior is None else own_labels(prior, "index"))
    names = parameters or tuple(range(order))
    target_names: Labels = ()
    given, aims = [*found.given, found.owners], None
    if criterion == "variance":
        aims, target_names = _weighted_targets(targets, weights, parameters, names)
        given.append(aims)
    if prior is not None:
        covariance = Covariance(prior, order, parameters, "prior", "parameter").after(np.eye(order))
        root = _prior_root(covariance, abs(factors).max(axis=0))
        factors, aims = factors @ root, None if aims is None else aims @ root
        given.append(covariance)
    if aims is not None and not aims.any():
        raise InputError("The targets have no variance to reduce. Give targets that are not zero.")
    numbers = (repr(part.shape).encode() + (part + 0.0).astype("<f8").tobytes() for part in given)
    instance = DesignInstance(
        "OptimalDesign",
        found.labels,
        np.zeros((0, 0)),
        np.zeros((0, 0)),
        target_names,
        factors=factors,
        owners=found.owners,
        most_repeats=_repeats(repeats, found.labels),
        has_prior=prior is not None,
        aims=None if aims is None else Root(aims).rows().T,
        scale=1.0,
        resolution=found.resolution,
        parameters=names,
        digest=hashlib.sha256(criterion.encode() + b"".join(numbers)).digest(),
    )
    _require_identifiable(instance, "" if information is None else ROUNDED)
    if instance.aims is None:
        return instance
    # A ceiling's tolerance is in this unit, so no design may have a variance far below it.
    with np.errstate(over="ignore"):
        unit = -instance.value_at(np.maximum(instance.repeats.clip(max=1), instance.repeats / 100))
    if not 1e-300 < unit < 1e300:
        raise InputError(f"The variance is about {unit:.0e}. Rescale the parameters or targets.")
    half = np.ldexp(1.0, round(np.log2(unit) / 2))
    return replace(instance, aims=instance.aims / half, scale=float(half**2))


def _require_identifiable(instance: DesignInstance, advice: str) -> None:
    root = instance.root(instance.repeats)
    if root is None:
        raise InputError(
            "No design has full rank: even with every candidate, "
            f"{instance.confounded(instance.repeats)}. Remove a parameter, add candidates that "
            f"tell them apart, or give a prior.{advice}"
        )
    if root.spread * LARGEST_VALUE_ERROR < EPSILON:
        sizes = np.linalg.svd(instance.balanced(instance.repeats), compute_uv=False)
        if sizes[-1] * LARGEST_VALUE_ERROR < EPSILON * sizes[0]:
            raise IllConditionedError(
                "The parameters are too nearly dependent for a trustworthy proof: with its columns "
                f"scaled, the Jacobian has a condition number of about {1 / root.spread:.0e}. "
                "Centre the factors, remove a parameter, or give a narrower prior."
            )


def _table(given: Any, name: str) -> Floats:
    """A matrix whose NaN or infinite entry is named by its place."""
    entries = real_numbers(given.toarray() if hasattr(given, "toarray") else given, name, False)
    if entries.ndim != 2 or not entries.size:
        raise InputError(
            f"The {name} must be a matrix with a column for each parameter, not of the shape "
            f"{entries.shape}."
        )
    if not (usable := abs(entries) < 1e100).all():
        i, k = np.argwhere(~usable)[0].tolist()
        row, column = (
            list(getattr(given, axis))[j] if hasattr(given, "columns") else j
            for axis, j in (("index", i), ("columns", k))
        )
        raise InputError(
            f"The {name} cannot hold {entries[i, k]} (row {row!r}, column {column!r}): no entry "
            "may be NaN, infinite or beyond 1e100. Correct it, or remove that candidate."
        )
    return entries


def _from_regressors(regressors: Any, noise: Any, groups: Any, labels: Any) -> _Candidates:
    rows = _table(regressors, "regressors")
    count, order = rows.shape
    if groups is None:
        own = own_labels(regressors, "index") if labels is None else labels
        names, owners = checked_labels(own, count), np.arange(count)
    elif labels is not None:
        raise InputError("The entries of groups are the candidates' labels. Leave labels out.")
    else:
        groups, noise = _in_row_order(groups, regressors), _in_row_order(noise, regressors)
        if hasattr(groups, "__len__") and len(groups) != count:
            raise InputError(
                f"groups has {len(groups):,} labels. Give one for each of {count:,} rows."
            )
        members = checked_labels(groups, count, "groups", distinct=False)
        position = {name: j for j, name in enumerate(dict.fromkeys(members))}
        names, owners = tuple(position), np.array([position[name] for name in members])
    variances = _for_each(noise, names if groups is None else members, "noise", "row")
    if not ((variances > 1e-100) & (variances < np.inf)).all():
        raise InputError("noise is a variance, and must be positive and finite for every row.")
    by_owner, given = np.argsort(owners, kind="stable"), [rows, variances, owners]
    rows, owners = (rows / np.sqrt(variances)[:, None])[by_owner], owners[by_owner]
    if np.bincount(owners).max() > order:
        pieces = np.split(rows, np.flatnonzero(np.diff(owners)) + 1)
        rows, owners = _joined([p if len(p) <= order else Root(p).rows() for p in pieces])
    resolution = zero_eigenvalue(order)
    return _Candidates(names, own_labels(regressors, "columns"), rows, owners, resolution, given)


def _in_row_order(given: Any, regressors: Any) -> Any:
    """A Series with the same labels as the frame's rows is matched by them."""
    if not (hasattr(given, "keys") and hasattr(regressors, "columns")):
        return given
    entries, rows = dict(given.items()), list(regressors.index)
    is_by_row = len(entries) == len(given) == len(rows) and entries.keys() == set(rows)
    return [entries[row] for row in rows] if is_by_row else given


def _from_information(information: Any, labels: Any) -> _Candidates:
    keyed = isinstance(information, Mapping)
    is_listed = np.iterable(information) and not hasattr(information, "columns")
    matrices = list(information.values() if keyed else information) if is_listed else []
    if not matrices:
        raise InputError("information must be a dict or a list, with a matrix for each candidate.")
    if keyed and labels is not None:
        raise InputError("The keys of information are the candidates' labels. Leave labels out.")
    names = checked_labels(list(information) if keyed else labels, len(matrices))
    parameters = own_labels(matrices[0], "columns")
    given: list[Floats] = []
    for label, matrix in zip(names, matrices, strict=True):
        name = f"information matrix of {label!r}"
        entries = _table(matrix, name)
        order = len(given[0] if given else entries)
        if entries.shape != (order, order):
            raise InputError(f"The {name} has the shape {entries.shape}, not {(order, order)}.")
        own = (own_labels(matrix, axis) for axis in ("index", "columns"))
        given.append(entries[np.ix_(*(order_of(parameters, axis, order, name) for axis in own))])
    pieces = [_factors(matrix, label) for matrix, label in zip(given, names, strict=True)]
    return _Candidates(names, parameters, *_joined(pieces), zero_eigenvalue(order) ** 0.5, given)


def _factors(matrix: Floats, label: Hashable) -> Floats:
    unit = correlation(matrix)
    eigenvalues, vectors = np.linalg.eigh((unit + unit.T) / 2)
    fault = ""
    if abs(unit - unit.T).max() > SYMMETRY_TOLERANCE:
        fault = "symmetric"
    elif eigenvalues[0] < -SYMMETRY_TOLERANCE or matrix[matrix.diagonal() <= 0].any():
        fault = "positive semidefinite"
    if fault:
        raise InputError(
            f"The information matrix of {label!r} is not {fault}. It should be J' inv(noise) J. "
            "If it was rounded, pass J as regressors, with groups."
        )
    # A negative eigenvalue shows how large the errors are.
    kept = eigenvalues > max(zero_eigenvalue(len(unit)), -2 * eigenvalues[0])
    rows = (vectors[:, kept] * np.sqrt(eigenvalues[kept])).T * np.sqrt(matrix.diagonal())
    return rows if len(rows) else np.zeros((1, len(unit)))


def _joined(pieces: list[Floats]) -> tuple[Floats, Ints]:
    return np.vstack(pieces), np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces])


def _prior_root(covariance: Floats, reach: Floats) -> Floats:
    """L with L L' = covariance. It is triangular with the parameters that matter most first, so
    that no column of the regressors is lost in the rounding of a larger one."""
    varies = np.flatnonzero(covariance.diagonal() > 0)
    if not len(varies):
        raise InputError("The prior has no variance, so nothing can be learnt. For none, use None.")
    varies = varies[np.argsort(-(reach * deviations(covariance))[varies], kind="stable")]
    covariance = submatrix(covariance, varies)
    eigenvalues, vectors = np.linalg.eigh(correlation(covariance))
    kept = eigenvalues > zero_eigenvalue(len(varies))
    triangle = np.linalg.qr((vectors[:, kept] * np.sqrt(eigenvalues[kept])).T, mode="r")
    root = np.zeros((len(reach), len(triangle)))
    root[varies] = (triangle * deviations(covariance)).T
    return root


def _weighted_targets(
    targets: Any, weights: Any, parameters: Labels | None, names: Labels
) -> tuple[Floats, Labels]:
    if targets is None:
        rows, own = np.eye(len(names)), names
    else:
        flat = not hasattr(targets, "toarray") and real_numbers(targets, "targets", False).ndim == 1
        rows = _table([targets] if flat else targets, "targets")
        if rows.shape[1] != len(names):
            raise InputError(
                f"targets has {rows.shape[1]} columns, for {len(names)} parameters. Each row holds "
                "the coefficients of one quantity to be estimated."
            )
        columns = own_labels(targets, "index" if flat else "columns")
        rows = rows[:, order_of(parameters, columns, len(names), "targets")]
        index = getattr(targets, "index", None) if hasattr(targets, "columns") else None
        own = checked_labels(index, len(rows), distinct=False)
    return rows * np.sqrt(target_shares(weights, own, own, False))[:, None], own


def _for_each(given: Any, labels: Labels, name: str, per: str) -> Floats:
    """One number for all, a list, or a dict or Series by label."""
    index = list(given.keys()) if hasattr(given, "keys") else None
    distinct = tuple(dict.fromkeys(labels))
    by_label = index is not None and (
        isinstance(given, Mapping)
        or (len(index) == len(distinct) and set(index) == set(distinct))
        or (len(distinct) == len(labels) and index != list(range(len(index))))
    )
    if by_label:
        found = {
            distinct[j]: n
            for j, (_, n) in zip(positions_of(index, distinct, name), given.items(), strict=True)
        }
        if missing := [label for label in distinct if label not in found]:
            raise InputError(f"{name} has no entry for {listed(missing)}. Give each {per} one.")
        given = [found[label] for label in labels]
    numbers = real_numbers(given, name, False)
    if numbers.shape not in ((), (len(labels),)):
        raise InputError(
            f"{name} has the shape {numbers.shape}, for {len(labels):,} {per}s. "
            f"Give one number, or one for each {per}."
        )
    return np.broadcast_to(numbers, len(labels))


def _repeats(repeats: Any, labels: Labels) -> Ints:
    numbers = _for_each(repeats, labels, "repeats", "candidate")
    if not ((numbers >= 0) & (numbers <= MOST_REPEATS) & (numbers == numbers.round())).all():
        raise InputError(
            f"repeats must be whole numbers from 0 to {MOST_REPEATS:,}. "
            "For no limit, give the size."
        )
    if not numbers.any():
        raise InputError("repeats is 0 for every candidate, so there is nothing to choose.")
    return numbers.astype(np.int64)
