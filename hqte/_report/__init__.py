"""Summaries, tables, plots and warnings, from finished estimates and their labels."""
