"""The command line, one file for each command. Commands import what they need when they run."""
