"""One loop, from samples to gains. It does no I/O and reads no clock."""
