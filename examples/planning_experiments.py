"""Which batches to run, to learn the kinetics of A -> B -> C. Pyomo.DoE gives their information."""

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.doe import DesignOfExperiments

from pyomo_mersp import OptimalDesign

GUESS = {"A1": 85.0, "E1": 12.0, "A2": 370.0, "E2": 17.0}  # per hour, and kJ/mol
BATCHES = [(kelvin, hours) for kelvin in (300, 330, 360, 400) for hours in (0.25, 1, 3)]
STEPS, GAS_CONSTANT, DEVIATION = 12, 8.314e-3, 0.01


class Batch:
    """An experiment as Pyomo.DoE wants it. A and B are measured at its end."""

    def __init__(self, kelvin, hours):
        self.kelvin, self.hours = kelvin, hours

    def get_labeled_model(self):
        m, step = pyo.ConcreteModel(), self.hours / STEPS
        m.theta, m.kelvin = pyo.Var(list(GUESS), initialize=GUESS), pyo.Var(initialize=self.kelvin)
        m.theta.fix()
        m.kelvin.fix()
        m.a, m.b = pyo.Var(range(STEPS + 1)), pyo.Var(range(STEPS + 1))
        m.a[0].fix(1)
        m.b[0].fix(0)
        k1, k2 = (
            m.theta[f"A{i}"] * pyo.exp(-m.theta[f"E{i}"] / (GAS_CONSTANT * m.kelvin)) for i in "12"
        )
        m.euler = pyo.ConstraintList()
        for t in range(1, STEPS + 1):
            m.euler.add(m.a[t] == m.a[t - 1] - step * k1 * m.a[t])
            m.euler.add(m.b[t] == m.b[t - 1] + step * (k1 * m.a[t] - k2 * m.b[t]))
        m.goal = pyo.Objective(expr=0)
        outputs = m.a[STEPS], m.b[STEPS]
        for name, entries in {
            "experiment_inputs": [(m.kelvin, None)],
            "experiment_outputs": [(output, None) for output in outputs],
            "measurement_error": [(output, DEVIATION) for output in outputs],
            "unknown_parameters": [(m.theta[key], GUESS[key]) for key in GUESS],
        }.items():
            m.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL))
            m.component(name).update(entries)
        return m


def information(batch):
    # The balances are linear once the parameters are fixed. A nonlinear model needs "ipopt".
    study = DesignOfExperiments(Batch(*batch), solver=pyo.SolverFactory("highs"))
    return np.array(study.compute_FIM())


def build_model(matrices, hours=8):
    m = pyo.ConcreteModel()
    m.plan = OptimalDesign(information=matrices, repeats=3)
    changeover = 0.5
    m.time = pyo.Constraint(expr=sum((b[1] + changeover) * m.plan.x[b] for b in matrices) <= hours)
    m.goal = pyo.Objective(expr=m.plan.entropy, sense=pyo.maximize)
    return m


def main():
    m = build_model({batch: information(batch) for batch in BATCHES})
    pyo.assert_optimal_termination(pyo.SolverFactory("mersp_bb").solve(m))
    for kelvin, hours in m.plan.selected():
        print(f"Run a batch at {kelvin} K for {hours} h")
    print(f"ldet of the information: {pyo.value(m.goal):.3f}")


if __name__ == "__main__":
    main()
