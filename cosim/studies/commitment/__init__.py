"""Unit commitment: which generators run when, beside storage, renewables and a grid tie."""
