"""The outside data, read in place from the folder named by MERSP_DATA."""

import csv
import os
from functools import cache
from pathlib import Path

import numpy as np
from scipy.io import loadmat


def data_folder() -> Path:
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("MERSP_DATA", default))


def data_file(relative: str) -> Path:
    path = data_folder() / relative
    if not path.exists():
        raise SystemExit(f"{path} not found: set MERSP_DATA (see benchmarks/README.md)")
    return path


def is_present(name: str) -> bool:
    return (data_folder() / _file_of(name)).exists()


def _file_of(name: str) -> str:
    return f"benchmark/{name}.mat" if name.startswith("data") else f"{name}/observations.csv"


@cache
def covariance(name: str) -> np.ndarray:
    """A benchmark matrix, or the sample covariance of an observation set's complete stations."""
    path = data_file(_file_of(name))
    if path.suffix == ".mat":
        contents = loadmat(path)
        return max((v for v in contents.values() if isinstance(v, np.ndarray)), key=np.size) * 1.0
    readings = np.genfromtxt(path, delimiter=",", skip_header=1)
    return np.cov(readings[:, ~np.isnan(readings).any(axis=0)], rowvar=False)


def table(relative: str) -> list[dict[str, str]]:
    with data_file(relative).open(newline="") as stream:
        return list(csv.DictReader(stream))
