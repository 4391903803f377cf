"""The compiled part of the design search."""
