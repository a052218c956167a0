"""The methods of `train` and `evaluate`. Each imports its libraries only when it trains."""
