"""The model interface, and one file per model."""
