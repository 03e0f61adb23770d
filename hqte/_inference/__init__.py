"""From influence values or replicates to `Estimates`, and from those to bands and tests."""
