"""Opening a file of each format as a table of raw cells."""
