"""Making training datasets, from cycling records and from a gateway's own record."""
