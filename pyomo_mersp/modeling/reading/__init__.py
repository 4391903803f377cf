"""From a Pyomo model to a Program, or to an Nlp."""
