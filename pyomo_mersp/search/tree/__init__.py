"""The search tree: its record during a run, and the graph that users get."""
