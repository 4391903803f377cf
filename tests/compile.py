"""Compile the searches once and side by side, so that each test process need not do it."""

import os
from concurrent.futures import ProcessPoolExecutor

from benchmarks.instances import warm_up
from pyomo_mersp.search.general import enumeration, kernels

JOBS = (warm_up, enumeration.compile_sieve, kernels.compile_relaxation)  # the longest first

if __name__ == "__main__":
    with ProcessPoolExecutor(min(len(JOBS), os.cpu_count() or 1)) as processes:
        for job in [processes.submit(job) for job in JOBS]:
            job.result()
