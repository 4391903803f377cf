"""Stations that each measure three pollutants, and are bought as a whole."""

import numpy as np
import pyomo.environ as pyo

from pyomo_mersp import MERSP
from pyomo_mersp.data import demo_network

POLLUTANTS = ["ozone", "nitrogen dioxide", "dust"]
CORRELATION = np.array([[1.0, -0.6, 0.2], [-0.6, 1.0, 0.4], [0.2, 0.4, 1.0]])


def joint_covariance(network):
    """Of every (place, pollutant), with each instrument's own noise."""
    joint = np.kron(network.covariance, CORRELATION)
    return joint + 0.02 * np.diag(joint.diagonal())


def build_model(stations=4):
    network = demo_network()
    m = pyo.ConcreteModel()
    m.readings = MERSP(
        covariance=joint_covariance(network),
        labels=[(place, pollutant) for place in network.labels for pollutant in POLLUTANTS],
        targets=[(place, "ozone") for place in network.targets],
        candidates=[(site, pollutant) for site in network.candidates for pollutant in POLLUTANTS],
    )
    m.built = pyo.Var(network.candidates, domain=pyo.Binary)
    m.count = pyo.Constraint(expr=sum(m.built.values()) == stations)

    @m.Constraint(m.readings.candidates)
    def whole_station(m, site, pollutant):
        return m.readings.x[site, pollutant] == m.built[site]

    m.goal = pyo.Objective(expr=m.readings.entropy, sense=pyo.maximize)
    return m


def main():
    m = build_model()
    pyo.assert_optimal_termination(pyo.SolverFactory("mersp_bb").solve(m))
    print(f"Stations: {', '.join(site for site, built in m.built.items() if built.value)}")
    print(f"Entropy (twice the mutual information, in nats): {pyo.value(m.goal):.4f}")


if __name__ == "__main__":
    main()
