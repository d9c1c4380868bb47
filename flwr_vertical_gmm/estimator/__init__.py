"""A scikit-learn front door for any vertically split numbers."""
