"""From a monitor's readings to the true level on each day."""

from tsexposure.series.error.monitor import MonitorError

__all__ = ["MonitorError"]  # pickles made before this was a package look for it here
