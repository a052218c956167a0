"""Features: what estimators take from a charge."""
