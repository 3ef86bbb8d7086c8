"""From a field as it was given to a template and to pixels that are safe to compute with."""
