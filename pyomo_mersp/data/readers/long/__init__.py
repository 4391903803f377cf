"""Tables with one reading a row."""
