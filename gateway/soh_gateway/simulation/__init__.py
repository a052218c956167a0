"""A simulated pack of known capacity, for trials, tests and the demo."""
