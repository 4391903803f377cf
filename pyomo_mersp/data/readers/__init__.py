"""From files to tables of readings, covariance matrices and station lists."""
