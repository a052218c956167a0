"""The stages joined together, as the daemon and `replay` both run them."""
