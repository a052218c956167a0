"""Charging bays that many vehicles use: whose each charge is, and how it reaches that vehicle's gateway."""
