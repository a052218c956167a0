"""Where data comes from: live buses, CAN logs and tables."""
