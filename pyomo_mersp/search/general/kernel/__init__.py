"""The Numba code of the general search: several matrix pairs and a pool of cuts."""
