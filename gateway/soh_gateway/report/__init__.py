"""The record for people: what the page and the printable report show, and tables for spreadsheets."""
