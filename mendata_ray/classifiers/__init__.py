"""Classifiers that are trained from scratch: victims, surrogates and the `trained` extractor."""
