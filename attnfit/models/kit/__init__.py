"""What models are made from: the interface, parameters, dynamics and checks."""
