"""The long-running service: its main loop, its clock, its sockets and the care of its database."""
