"""One reader for each file format, each returning a network, and the workbook export."""
