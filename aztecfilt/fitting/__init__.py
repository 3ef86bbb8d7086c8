"""Given the sources, their best parameters and the covariance of those."""
