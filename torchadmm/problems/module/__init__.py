"""Consensus training of any torch module."""
