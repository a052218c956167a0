"""The training of published methods. Each imports its libraries only when it trains."""
