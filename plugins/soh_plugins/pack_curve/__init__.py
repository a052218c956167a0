"""The curve of voltage over ampere-hours that a pack shows, and the capacity that follows from it."""
