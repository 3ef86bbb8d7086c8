"""The noise model: its terms, and how each is estimated from a residual."""
