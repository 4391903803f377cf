"""The linx and linx-minus-chain bounds, on one compiled core."""
