"""Many fits as one table."""
