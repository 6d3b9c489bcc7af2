"""The past of a series, as covariates of its margins and edges."""
