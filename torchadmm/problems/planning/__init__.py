"""The rates of the device and of the link, from which the cost models choose."""
