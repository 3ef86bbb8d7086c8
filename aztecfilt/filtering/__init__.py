"""The filter of a noise model and a template: N, D, and what gaps add to the noise."""
