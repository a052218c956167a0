"""Reads tables, from a CSV file or a workbook as someone saved it to columns in the gateway's names and units."""
