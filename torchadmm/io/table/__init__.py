"""From the cells of named columns to a matrix of features, whatever format they came in."""
