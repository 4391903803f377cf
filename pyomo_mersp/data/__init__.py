"""From files, observations or coordinates to a labelled covariance matrix."""

from pyomo_mersp.data.demo import demo_network
from pyomo_mersp.data.estimation import estimate_covariance
from pyomo_mersp.data.geometry import distances
from pyomo_mersp.data.holdout import validate_network
from pyomo_mersp.data.inverse_problems import inverse_problem_covariance
from pyomo_mersp.data.kernel_fit import fit_kernel
from pyomo_mersp.data.kernels import MaternKernel, matern_covariance
from pyomo_mersp.data.prediction import linear_predictor
from pyomo_mersp.data.readers.reading import read_data
from pyomo_mersp.data.readers.stations.station_file import read_stations
from pyomo_mersp.data.remarks import DataWarning

__all__ = [
    "DataWarning",
    "MaternKernel",
    "demo_network",
    "distances",
    "estimate_covariance",
    "fit_kernel",
    "inverse_problem_covariance",
    "linear_predictor",
    "matern_covariance",
    "read_data",
    "read_stations",
    "validate_network",
]
