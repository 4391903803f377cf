"""Runs any explorer: the open subproblems, limits, threads, executors and checkpoints."""
