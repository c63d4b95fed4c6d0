"""The ADMM step, the loop that drives it, and the parts that it is assembled from."""
