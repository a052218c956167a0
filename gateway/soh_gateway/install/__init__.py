"""Setting the gateway up as a systemd service. The wheel has the repository's `systemd` folder in here."""
