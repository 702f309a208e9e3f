"""Each paper's experiments and claims."""
