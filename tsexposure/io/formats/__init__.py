"""From a file's bytes to a grid of cells, or to columns that have types already."""
