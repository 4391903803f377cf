"""The search for an OptimalDesign, on its p by p information matrix."""
