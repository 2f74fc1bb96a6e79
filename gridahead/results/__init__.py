"""What the verbs return: tables, summaries and output files."""
