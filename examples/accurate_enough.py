"""The cheapest network that predicts the targets to within a given root-mean-square error."""

import math

import pyomo.environ as pyo

from pyomo_mersp import TargetVariance
from pyomo_mersp.data import demo_network


def build_model(allowed_error=1.4):
    network = demo_network()
    m = pyo.ConcreteModel()
    m.sites = TargetVariance(
        covariance=network.covariance, labels=network.labels, targets=network.targets
    )
    m.accurate = pyo.Constraint(expr=m.sites.variance <= allowed_error**2)
    m.cost = pyo.Objective(expr=sum(network.costs[i] * m.sites.x[i] for i in m.sites.candidates))
    return m


def main():
    m = build_model()
    pyo.assert_optimal_termination(pyo.SolverFactory("mersp_bb").solve(m))
    print(f"Stations: {', '.join(m.sites.selected())}")
    print(f"Cost: {pyo.value(m.cost):g}")
    print(f"Predicted root-mean-square error: {math.sqrt(pyo.value(m.sites.variance)):.4f}")


if __name__ == "__main__":
    main()
