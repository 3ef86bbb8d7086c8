"""Several bands of one field, searched and fitted together."""
