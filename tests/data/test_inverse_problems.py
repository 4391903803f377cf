import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from examples import inverse_problem
from pyomo_mersp import MERSP
from pyomo_mersp.data import MaternKernel, inverse_problem_covariance
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import schur_complement

RNG = np.random.default_rng(0)
FORWARD, GOAL, NOISE = RNG.normal(size=(5, 3)), RNG.normal(size=(2, 3)), RNG.uniform(1, 2, 5)
KERNEL = MaternKernel(1).covariance(RNG.uniform(size=(3, 2)))
PRIOR = np.asarray(KERNEL)


@pytest.mark.parametrize("goal", [None, GOAL])
def test_conditioning_gives_the_bayesian_posterior(goal):
    joint = inverse_problem_covariance(FORWARD, PRIOR, NOISE, goal)
    taken, aim = [0, 3], np.eye(3) if goal is None else goal
    information = np.linalg.inv(PRIOR) + FORWARD[taken].T / NOISE[taken] @ FORWARD[taken]
    posterior = schur_complement(joint.matrix, range(5, 5 + len(aim)), taken)
    np.testing.assert_allclose(posterior, aim @ np.linalg.solve(information, aim.T))
    block = MERSP(covariance=joint, targets=joint.targets, concrete=True)
    assert list(block.candidates) == joint.candidates == ["y0", "y1", "y2", "y3", "y4"]


@pytest.mark.parametrize(
    "given",
    [
        {"forward": sparse.csr_array(FORWARD)},
        {"forward": aslinearoperator(FORWARD)},
        {"forward": lambda u: FORWARD @ np.log(u), "goal": lambda u: GOAL @ u, "at": [1, 1, 1]},
        {"prior": KERNEL},
        {"prior": sparse.csr_array(PRIOR)},
        {"noise": np.diag(NOISE).tolist()},
    ],
)
def test_every_form_gives_the_same_matrix(given):
    plain = {"forward": FORWARD, "prior": PRIOR, "noise": NOISE, "goal": GOAL}
    joint, expected = (inverse_problem_covariance(**a) for a in (plain | given, plain))
    np.testing.assert_allclose(joint.matrix, expected.matrix, rtol=1e-6)


def test_labelled_arguments_are_aligned():
    unknowns, probes = list("abc"), list("vwxyz")
    joint = inverse_problem_covariance(
        pd.DataFrame(FORWARD, probes, unknowns),
        pd.DataFrame(PRIOR, unknowns, unknowns).iloc[::-1, ::-1],
        pd.Series(NOISE, probes)[::-1],
        pd.DataFrame(GOAL, ["flux", "mass"], unknowns).iloc[:, ::-1],
    )
    assert (joint.candidates, joint.targets) == (probes, ["flux", "mass"])
    np.testing.assert_allclose(joint, inverse_problem_covariance(FORWARD, PRIOR, NOISE, GOAL))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"prior": np.eye(4)}, "for 3 unknowns"),
        ({"prior": -PRIOR}, "prior"),
        ({"prior": [[1, 0], [0]]}, "real numbers"),
        ({"noise": -1}, "cannot be negative"),
        ({"goal": [1, 2]}, "column for each of the 3"),
        ({"forward": FORWARD * np.nan}, "NaN"),
        ({"forward": FORWARD * 1j}, "real numbers"),
        ({"forward": np.sin}, "give at="),
        ({"targets": ["y0", "b", "c"]}, "duplicate"),
        ({"forward": np.ones((1, 5000)), "prior": 1}, "goal with fewer rows"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(InputError, match=message):
        inverse_problem_covariance(**{"forward": FORWARD, "prior": PRIOR, "noise": 1, **given})


def test_the_example_agrees_with_brute_force(capsys):
    matrix, readings = inverse_problem.joint_covariance().matrix, inverse_problem.READINGS
    variance, best = min(
        (schur_complement(matrix, [len(readings)], subset)[0, 0], subset)
        for subset in itertools.combinations(range(len(readings)), 4)
        if np.bincount(np.array(subset) % len(inverse_problem.TIMES)).max() <= 2
    )
    inverse_problem.main()
    printed = capsys.readouterr().out
    assert f"{variance**0.5:.3f} degrees" in printed
    assert all("at {} along the rod, at time {}".format(*readings[j]) in printed for j in best)
