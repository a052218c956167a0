"""Charging bays that many vehicles use: which vehicle a charge belongs to, and how it reaches that one's gateway."""
