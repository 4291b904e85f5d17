"""Many fits at once: cities, and their pooled effects."""
