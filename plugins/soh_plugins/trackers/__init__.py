"""Trackers: health from a whole history."""
