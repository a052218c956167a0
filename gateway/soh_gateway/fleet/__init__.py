"""A whole fleet, as its retained messages tell of it."""
