"""The functions and operators that problems are stated in."""
