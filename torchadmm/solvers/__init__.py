"""The methods, each with its own state and step."""
