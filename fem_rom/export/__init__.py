"""A model for those who have no Python: as an FMU, as C source, or as a web page.

All three run the one evaluator in c/, on the tables that tables/ makes of the model.
"""
