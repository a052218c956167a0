"""Scoring methods on batteries that were left out of training."""
