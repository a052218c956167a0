"""Runtimes: the estimators that run a trained bundle."""
