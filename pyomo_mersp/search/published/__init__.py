"""The branch-and-bound of Ponte, Fampa and Lee, `method="hnlp"`."""
