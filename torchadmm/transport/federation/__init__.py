"""A transport through a hub, for sites that accept no connection and trust no one with their numbers."""
