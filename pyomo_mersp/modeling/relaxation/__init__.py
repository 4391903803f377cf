"""The transformation `mersp.hnlp`."""
