"""Monitor downloads, from their publishers' layouts to daily values."""
