"""What a correction does to the coefficients and their covariance, and its check."""
