"""From the motion of tagged boundaries to a displacement of the whole mesh."""
