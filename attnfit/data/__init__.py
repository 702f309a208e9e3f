"""The data table: reading it, and turning it into arrays that a model can take."""
