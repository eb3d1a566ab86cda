"""The translation of a model into the constant tables that c/model.h declares."""
