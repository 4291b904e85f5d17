"""Area models for a sample of each area's people, which have equations of their own."""
