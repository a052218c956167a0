"""Estimators: SOH from one charge."""
