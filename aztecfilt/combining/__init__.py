"""Several maps of one field: repeat observations, and bands."""
