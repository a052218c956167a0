"""From CAN frames to samples. Nothing here uses a socket, a file or a clock."""
