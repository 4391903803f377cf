"""Tables with a column for each station, and covariance matrices."""
