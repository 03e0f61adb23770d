"""Summaries, plots and the saved format, from finished numbers and labels."""
