"""The fem-rom command."""
