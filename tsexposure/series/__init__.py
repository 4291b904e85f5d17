"""The daily model: its rows, true levels, exposure terms, fit and results."""
