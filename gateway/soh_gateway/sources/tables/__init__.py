"""The parts of the table reader: from a file as someone saved it to columns in the gateway's names and units."""
