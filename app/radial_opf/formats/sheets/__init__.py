"""Spreadsheets: a workbook or a zip of CSV files, with one sheet for each list of the network."""
