"""choose_network: from a user's files and rules to a network and its explanation."""
