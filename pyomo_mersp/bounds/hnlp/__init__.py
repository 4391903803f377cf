"""The hNLP bound of Ponte, Fampa and Lee: its function, parameters and scalings."""
