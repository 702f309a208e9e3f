"""Which parameters matter, and which further condition would pin one down."""
