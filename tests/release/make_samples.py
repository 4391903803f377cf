"""Write what users of a release may have stored: `python make_samples.py samples_VERSION.zip`.

Run it once with each release installed, and keep its output. It uses public names only.
The archive of 0.1.0 has nothing of `data_samples` and `single_block_models`.
"""

import contextlib
import itertools
import json
import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_mersp import MEDP, MERSP, MESP, TargetVariance, data, size_sweep, upper_bound
from pyomo_mersp.trees import write_tree

N = 8
NAMES = [*"abcdefgh", "target 1", "target 2"]


def covariance(order, seed=0):
    factor = np.random.default_rng(seed).normal(size=(order, 2 * order))
    return factor @ factor.T / order


def models():
    c = covariance(N + 2)
    sites = {"covariance": c, "labels": NAMES, "targets": NAMES[N:]}
    plain, indexed, abstract = pyo.ConcreteModel(), pyo.ConcreteModel(), pyo.AbstractModel()
    plain.size = pyo.Param(initialize=3, mutable=True)
    plain.sites = MERSP(**sites, size=plain.size)
    plain.apart = pyo.Constraint(expr=plain.sites.x["a"] + plain.sites.x["b"] <= 1)
    plain.goal = pyo.Objective(expr=plain.sites.entropy, sense=pyo.maximize)
    indexed.sites = MERSP([1, 2], **sites, size={1: 1, 2: (0, 1)})
    indexed.single = MESP(covariance=c[:3, :3], size=2)
    indexed.pair = MEDP(c1=c[:3, :3], c2=c[7:, 7:], size=2)
    blocks = *indexed.sites.values(), indexed.single, indexed.pair
    indexed.goal = pyo.Objective(expr=sum(block.entropy for block in blocks), sense=pyo.maximize)
    abstract.wanted = pyo.Param(default=4)
    abstract.sites = MERSP(**sites, size=abstract.wanted)
    relax = pyo.TransformationFactory("mersp.hnlp").create_using
    relaxed = {"relaxed": relax(plain), "algebraic": relax(plain, form="algebraic")}
    return {"plain": plain, "indexed": indexed, "abstract": abstract, **relaxed}


def long_models(n=28, size=13):
    """For the general search. The first has an alias and an epigraph, which a presolve removes."""
    simple, rich = pyo.ConcreteModel(), pyo.ConcreteModel()
    rng = np.random.default_rng(1)
    for m in simple, rich:
        m.sites = MERSP(covariance=covariance(n + 4, 1), targets=range(n, n + 4), size=size)
    simple.open = pyo.Var(range(n), domain=pyo.Binary)
    simple.same = pyo.Constraint(range(n))
    for j in range(n):
        simple.same[j] = simple.open[j] == simple.sites.x[j]
    simple.worth = pyo.Var()
    simple.below = pyo.Constraint(expr=simple.worth <= simple.sites.entropy)
    cost = sum(c * y for c, y in zip(rng.uniform(0, 0.05, n), simple.open.values(), strict=True))
    simple.goal = pyo.Objective(expr=simple.worth - cost, sense=pyo.maximize)

    pairs = list(itertools.product(range(n), range(3)))
    rich.serves = pyo.Var(pairs, bounds=(0, 1))
    rich.rows = pyo.ConstraintList()
    for j, k in pairs:
        rich.rows.add(rich.serves[j, k] <= rich.sites.x[j])
    for k in range(3):
        rich.rows.add(sum(rich.serves[j, k] for j in range(n)) == 1)
    travel = sum(rng.uniform(0, 0.3) * rich.serves[pair] for pair in pairs)
    rich.goal = pyo.Objective(expr=travel - rich.sites.entropy)
    return {"simple": simple, "rich": rich}


def single_block_models(n=40, size=20):
    entropy, variance = pyo.ConcreteModel(), pyo.ConcreteModel()
    sites = {"covariance": covariance(n + 4, 2), "targets": range(n, n + 4), "size": size}
    entropy.sites, variance.sites = MERSP(**sites), TargetVariance(**sites)
    entropy.goal = pyo.Objective(expr=entropy.sites.entropy, sense=pyo.maximize)
    variance.goal = pyo.Objective(expr=variance.sites.variance)
    return {"entropy": entropy, "variance": variance}


def data_samples():
    """What the functions of `data` return, and a model on a kernel's covariance."""
    rng = np.random.default_rng(3)
    places = {name: tuple(rng.uniform(0, 50, 2).tolist()) for name in "ABCDEF"}
    kernel = data.MaternKernel((30, 20), nugget=0.05)
    field = kernel.covariance(places)
    values = rng.multivariate_normal(np.zeros(6), field.block(range(6), range(6)), 800)
    days = np.datetime64("2020-01-01") + np.arange(800)
    rows = [",".join([str(day), *map(str, row)]) for day, row in zip(days, values, strict=True)]
    Path("readings.csv").write_text("\n".join(["date,A,B,C,D,E,F", *rows]))
    rows = [f"{name},{x},{y}" for name, (x, y) in places.items()]
    Path("stations.csv").write_text("\n".join(["id,x,y", *rows]))
    readings = data.read_data("readings.csv")
    estimate = data.estimate_covariance(readings, anomalies=True)
    model = pyo.ConcreteModel()
    model.sites = TargetVariance(covariance=field, size=2)
    model.goal = pyo.Objective(expr=model.sites.variance)
    stored = {
        "readings": readings,
        "stations": data.read_stations("stations.csv"),
        "estimate": estimate,
        "field": field,
        "fit": data.fit_kernel(readings, places, anisotropic=True),
        "predictor": data.linear_predictor(estimate, ["A", "B"]),
        "validation": data.validate_network(readings, lambda _: ["A", "B"], folds=2, resamples=2),
        "joint": data.inverse_problem_covariance(values[:5, :3], prior=2.0, noise=0.1),
        "demo": data.demo_network(),
        "model field": model,
    }
    expected = {
        "field": SolverFactory("mersp_bb").solve(model.clone()).incumbent_objective,
        "field entries": field.block([0], range(6))[0].tolist(),
        "prediction": stored["predictor"].predict(readings).iloc[-1].tolist(),
    }
    return stored, expected


def samples():
    """The objects, and the numbers that they should give."""
    stored = {f"model {name}": model for name, model in models().items()}
    expected = {}
    for name, model in models().items():
        solver = "mersp_ipopt" if name in ("relaxed", "algebraic") else "mersp_bb"
        model = model.create_instance() if name == "abstract" else model
        expected[name] = SolverFactory(solver).solve(model).incumbent_objective
    for solver, name, options in [
        ("mersp_bb", "plain", {"solutions": 3}),
        ("mersp_ipopt", "relaxed", {"max_iter": 2}),
    ]:
        stored[f"legacy {solver}"] = pyo.SolverFactory(solver, options=options)
        stored[f"new {solver}"] = SolverFactory(solver, solver_options=options)
        stored[f"new {solver}"].config.value()  # 0.1.0 could not pickle mersp_ipopt otherwise
        options = options if solver == "mersp_bb" else {}
        for kind, factory in ("legacy", pyo.SolverFactory), ("new", SolverFactory):
            results = factory(solver).solve(models()[name], options=options, load_solutions=False)
            stored[f"{kind} {solver} results"] = results
    stored["sweep"] = size_sweep(models()["plain"], [2, 3])
    c = covariance(N + 2)
    pair = c[:N, :N], np.linalg.inv(np.linalg.inv(c)[:N, :N])
    stored["bounds"] = [upper_bound(*pair, 3, name) for name in ("hnlp", "spectral")]
    stored["bounds"].append(upper_bound(c, None, 3, "linx"))
    expected["bounds"] = [bound.value for bound in stored["bounds"]]
    return stored, expected


def main(path):
    stored, expected = samples()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        more_stored, more_expected = data_samples()
        write_tree(stored["new mersp_bb results"].tree, "tree.json")
        files = {"tree.json": Path("tree.json").read_bytes()}
    stored, expected = stored | more_stored, expected | more_expected
    files |= {f"{name}.pickle": pickle.dumps(item) for name, item in stored.items()}
    for name, model in (long_models() | single_block_models()).items():
        files[f"model {name}.pickle"] = pickle.dumps(model)
        with tempfile.TemporaryDirectory() as folder:
            checkpoint = Path(folder, "run")
            stopped = pyo.SolverFactory("mersp_bb").solve(
                model, checkpoint=checkpoint, node_limit=2
            )
            files[f"{name}.checkpoint"] = checkpoint.read_bytes()
            assert str(stopped.solver.termination_condition) == "maxIterations"
            finished = SolverFactory("mersp_bb").solve(model, checkpoint=checkpoint)
        expected[name] = finished.incumbent_objective
    files["expected.json"] = json.dumps(expected)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)


if __name__ == "__main__":
    main(sys.argv[1])
