"""Where and when to measure a cooling rod, to learn how hot its middle was at the start."""

import numpy as np
import pyomo.environ as pyo

from pyomo_mersp import TargetVariance
from pyomo_mersp.data import MaternKernel, inverse_problem_covariance

CELLS = (np.arange(60) + 0.5) / 60  # the unknowns are the temperatures here at time 0
PLACES = (0.05, 0.2, 0.35, 0.55, 0.7, 0.9)
TIMES = (0.002, 0.01, 0.03)
READINGS = [(place, time) for place in PLACES for time in TIMES]


def heat_equation(place, time):
    """The weight of each cell in a later temperature, for a rod whose ends are held at 0."""
    waves = np.pi * np.arange(1, 40)
    modes = np.sin(waves * place) * np.exp(-(waves**2) * time)
    return 2 * modes @ np.sin(np.outer(waves, CELLS)) / len(CELLS)


def joint_covariance():
    middle = np.abs(CELLS - 0.5) < 0.1
    return inverse_problem_covariance(
        forward=[heat_equation(place, time) for place, time in READINGS],
        prior=MaternKernel(0.15, variance=25).covariance(CELLS[:, None]),
        noise=0.2**2,
        goal=middle / middle.sum(),
        candidates=READINGS,
        targets=["middle"],
    )


def build_model(size=4):
    joint = joint_covariance()
    m = pyo.ConcreteModel()
    m.design = TargetVariance(
        covariance=joint, candidates=joint.candidates, targets=joint.targets, size=size
    )

    @m.Constraint(TIMES)
    def two_thermometers(m, time):
        return sum(m.design.x[place, time] for place in PLACES) <= 2

    m.goal = pyo.Objective(expr=m.design.variance)
    return m


def main():
    m = build_model()
    pyo.assert_optimal_termination(pyo.SolverFactory("mersp_bb").solve(m))
    for place, time in m.design.selected():
        print(f"Measure at {place} along the rod, at time {time}")
    print(f"Posterior standard deviation: {pyo.value(m.goal) ** 0.5:.3f} degrees")


if __name__ == "__main__":
    main()
