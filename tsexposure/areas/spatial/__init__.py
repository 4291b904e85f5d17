"""Which areas touch, and what follows from that."""
