"""One block with too many candidates to begin with their matrices."""
