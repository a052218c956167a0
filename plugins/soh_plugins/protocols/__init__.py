"""BMS protocols."""
