"""From readings to exposure: a city's sites, their units, and joining them to counts."""
