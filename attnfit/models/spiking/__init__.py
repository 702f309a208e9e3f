"""Spiking networks, and the neurons, synapses, noise and loops that they share."""
