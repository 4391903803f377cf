"""`python -m pyomo_mersp.precompile` fills the cache of compiled code, so that no solve waits."""

import importlib.util
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyomo.environ as pyo

from pyomo_mersp import MERSP
from pyomo_mersp.modeling.reading.reader import read_model
from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.driver.threads import usable_cores
from pyomo_mersp.search.settings import Settings
from pyomo_mersp.search.solve import make_explorer


def _program() -> Program:
    m = pyo.ConcreteModel()
    m.sites = MERSP(covariance=np.eye(6) + 1, targets=[5], size=2)
    return read_model(m).program


def single_block_search() -> None:
    make_explorer(_program(), Settings()).prepare()


def general_search() -> None:
    from pyomo_mersp.search.general.explorer import GeneralExplorer

    if importlib.util.find_spec("highspy") is not None:  # without it, that search never runs
        GeneralExplorer(_program(), Settings(), make_explorer).prepare()


JOBS = (single_block_search, general_search)


def main() -> None:
    with ProcessPoolExecutor(min(len(JOBS), usable_cores())) as processes:
        for job in [processes.submit(job) for job in JOBS]:
            job.result()
    print("pyomo_mersp is compiled.")


if __name__ == "__main__":
    main()
