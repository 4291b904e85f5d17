"""What a table's cells hold: its header, numbers, dates, codes and suppressed counts."""
