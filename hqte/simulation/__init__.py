"""The designs of Giessing and Wang (2023), and Monte Carlo studies on them."""

from hqte.simulation._designs import SimulatedData, make_data

__all__ = ["SimulatedData", "make_data"]
