"""Training and evaluation. Like any plugin, this uses only the public API of `soh_gateway`."""
