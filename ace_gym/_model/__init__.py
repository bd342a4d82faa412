"""From a stage function written in CVXPY to matrices."""
