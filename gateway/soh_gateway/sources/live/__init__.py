"""The two ways to a live bus: a raw SocketCAN socket, and any adapter that python-can knows."""
