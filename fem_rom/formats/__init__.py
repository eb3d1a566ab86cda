"""Model files and XDMF."""
