"""CAN log files."""
