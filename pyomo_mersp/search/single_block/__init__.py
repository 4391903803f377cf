"""The single-block search, for one block with constraints and costs on its x."""
