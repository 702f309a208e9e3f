"""What is fitted: the free parameters, their space, the noise and the loss."""
