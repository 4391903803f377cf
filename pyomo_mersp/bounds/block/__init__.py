"""The block bound: the rank bound, with every pattern of each small cluster tried exactly."""
