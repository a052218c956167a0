"""The database as people read it: a summary, the printable report, the page's sections, and CSV tables."""
