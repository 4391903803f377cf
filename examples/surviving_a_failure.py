"""The network that is best after the failure of any one station. Needs the `highs` extra."""

import pyomo.environ as pyo

from pyomo_mersp import MERSP
from pyomo_mersp.data import demo_network


def build_model(size=5, candidates=20):
    network = demo_network()
    m = pyo.ConcreteModel()
    m.stations = pyo.Set(initialize=network.candidates[:candidates])
    m.built = pyo.Var(m.stations, domain=pyo.Binary)
    m.count = pyo.Constraint(expr=sum(m.built.values()) == size)

    # One block for each failure: the network as it is without that station.
    m.without = MERSP(
        m.stations,
        covariance=network.covariance,
        labels=network.labels,
        targets=network.targets,
        candidates=lambda m, failed: [i for i in m.stations if i != failed],
    )

    @m.Constraint(m.stations, m.stations)
    def survivors(m, failed, i):
        return pyo.Constraint.Skip if i == failed else m.without[failed].x[i] == m.built[i]

    m.worst = pyo.Var()
    m.guarantee = pyo.Constraint(m.stations, rule=lambda m, i: m.worst <= m.without[i].entropy)
    m.goal = pyo.Objective(expr=m.worst, sense=pyo.maximize)
    return m


def main():
    m = build_model()
    pyo.assert_optimal_termination(pyo.SolverFactory("mersp_bb").solve(m))
    print("Entropy that is left (twice the mutual information, in nats) after the failure of:")
    for station in m.stations:
        if m.built[station].value:
            print(f"  {station:<14}{pyo.value(m.without[station].entropy):.4f}")


if __name__ == "__main__":
    main()
