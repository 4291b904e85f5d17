"""How the true levels act on a day's count: lags, personal exposure, and the average risk."""
