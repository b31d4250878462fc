"""Turning training rows into the inputs of the loss."""
