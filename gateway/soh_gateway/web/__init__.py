"""The page on the gateway, and its metrics."""
