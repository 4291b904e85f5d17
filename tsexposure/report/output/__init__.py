"""A report as a page, or as a folder with its data and a script."""
