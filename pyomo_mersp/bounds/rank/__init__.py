"""The rank bound: s sites give at most s directions of information. See docs/derivations.md."""
