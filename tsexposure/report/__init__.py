"""Figures, and a self-contained HTML report. Each plot takes and returns matplotlib axes."""

from tsexposure.report.figures.areas import (
    plot_area_sensitivity,
    plot_areas,
    plot_ecological_bias,
    plot_information_loss,
    plot_map,
    plot_radii,
    plot_sample_sizes,
)
from tsexposure.report.figures.bayes import plot_score, plot_surveyed, plot_trace
from tsexposure.report.figures.curves import (
    plot_curve,
    plot_effects,
    plot_smooth,
    plot_surface,
)
from tsexposure.report.figures.daily import (
    plot_exposure,
    plot_exposure_acf,
    plot_lags,
    plot_predictor,
    plot_residual_acf,
    plot_residuals,
    plot_sensitivity,
    plot_series,
    plot_trend_sensitivity,
)
from tsexposure.report.figures.network import plot_held_out, plot_network
from tsexposure.report.figures.pooled import plot_city_curves, plot_forest, plot_pooled_curve
from tsexposure.report.figures.side_by_side import plot_comparison
from tsexposure.report.write import estimates_table, methods_paragraph, write_folder, write_report

__all__ = [
    "estimates_table",
    "methods_paragraph",
    "plot_area_sensitivity",
    "plot_areas",
    "plot_city_curves",
    "plot_comparison",
    "plot_curve",
    "plot_ecological_bias",
    "plot_effects",
    "plot_exposure",
    "plot_exposure_acf",
    "plot_forest",
    "plot_held_out",
    "plot_information_loss",
    "plot_lags",
    "plot_map",
    "plot_network",
    "plot_pooled_curve",
    "plot_predictor",
    "plot_radii",
    "plot_residual_acf",
    "plot_residuals",
    "plot_sample_sizes",
    "plot_score",
    "plot_sensitivity",
    "plot_series",
    "plot_smooth",
    "plot_surface",
    "plot_surveyed",
    "plot_trace",
    "plot_trend_sensitivity",
    "write_folder",
    "write_report",
]
