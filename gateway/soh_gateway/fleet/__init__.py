"""The `fleet` command's view of all gateways, from their retained messages at the broker."""
