"""What varies between the maps of one field."""
