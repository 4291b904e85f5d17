"""From the exposure's coefficients to effects, curves, attributable cases and rows."""
