"""The paragraphs, tables and pictures of a daily report."""
