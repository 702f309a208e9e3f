"""The microcircuit of Beuth & Hamker 2015."""
