"""The formula language. No other part of the package knows patsy."""
