"""From a finished fit to rows: errors, sizes, flags and reliability."""
