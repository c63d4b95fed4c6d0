"""Data files, configuration files and model files. The command line imports this before torch."""
