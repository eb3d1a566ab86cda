"""The offline stage of proven error bounds. `certifier.py` leads through it, and `model/bounds/` evaluates them."""
