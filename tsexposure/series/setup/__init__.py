"""What a daily model was asked for, its table as arrays, and the rows that are fitted."""
