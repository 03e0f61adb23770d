"""Heterogeneous quantile treatment effects."""
