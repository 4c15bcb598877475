"""Writing a loop file from what a device publishes, and trying one against it."""
