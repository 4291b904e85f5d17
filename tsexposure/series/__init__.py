"""One daily series: its rows, true levels, exposure terms, fit and results."""

from tsexposure.moved import keep_old_modules

keep_old_modules()
