"""One reader for each file format. Each returns the cells as a `RawTable`."""
