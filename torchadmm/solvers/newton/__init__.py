"""Proximal Newton on a model of the pooled Hessian. Any positive definite model leaves the optimum where it is."""
