"""Covariances, bands, integrals and tests, from estimates and influence values."""
