"""What all results share: effects, summaries, tables as text and HTML, and stored formats."""
