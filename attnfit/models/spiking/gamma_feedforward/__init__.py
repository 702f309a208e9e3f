"""The gamma network of Zeitler, Fries & Gielen 2008."""
