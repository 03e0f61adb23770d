"""The public results. `base` has all that any estimand offers, and the hooks for a new one."""
