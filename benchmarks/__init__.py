"""Measurements on real data. They are slow, and no part of the distribution."""
