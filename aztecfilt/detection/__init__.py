"""Which sources there are: propose, test, and keep or drop."""
