"""From a path to cells or columns: archives, formats and encodings."""
