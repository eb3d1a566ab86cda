"""A transient model as a digital twin: signals that are given later, stepping, and the state-space form."""
