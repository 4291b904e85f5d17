"""Other libraries' tables, such as those of polars and Arrow, as pandas ones."""

from __future__ import annotations

from typing import Any

import pandas as pd

_OURS_OR_PLAIN = ("builtins", "pandas", "numpy", "pathlib", "tsexposure", "geopandas")


def as_pandas(given: Any) -> Any:
    """Return a table or a column that narwhals knows as a pandas one, and all else as it is."""
    if isinstance(given, pd.DataFrame | pd.Series):
        return given
    if type(given).__module__.partition(".")[0] in _OURS_OR_PLAIN:
        return given
    import narwhals

    found = narwhals.from_native(given, pass_through=True, allow_series=True)
    if isinstance(found, narwhals.LazyFrame):
        found = found.collect()
    if isinstance(found, narwhals.Series):
        return as_pandas(found.to_frame().to_native()).iloc[:, 0]
    if not isinstance(found, narwhals.DataFrame):
        return given
    # Dates of Python's own kind would be text to a formula.
    days = [name for name, kind in found.schema.items() if kind == narwhals.Date]
    found = found.with_columns(narwhals.col(name).cast(narwhals.Datetime("us")) for name in days)
    try:
        return found.to_pandas()
    except ImportError:  # polars would go by way of Arrow
        return pd.DataFrame(found.to_dict(as_series=False))
