"""Reading a table's columns as times, events, ids and features."""
