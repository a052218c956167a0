"""Reads a telemetry table with pandas, dates parsed, and prints the ampere-hours that were charged."""

import sys

import pandas as pd

if __name__ == "__main__":
    table = pd.read_csv(sys.argv[1], parse_dates=["timestamp"], date_format="ISO8601")
    step_s = table["timestamp"].diff().dt.total_seconds()
    print((table["current_a"].clip(lower=0) * step_s).sum() / 3600)
