"""Makes training datasets from cycling records and from a gateway's database, and exports that database."""
