"""Lists of stations."""

from pyomo_mersp.moved import names_from

__getattr__ = names_from("data.readers.stations.station_file")
