"""Each command: its reading, then its work in `pipeline`, and then its writing."""
