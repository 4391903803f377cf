"""The compiled search, for one block with constraints and costs on its x."""
